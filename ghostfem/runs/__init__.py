"""One run from start to end, with its error judged: in memory, or into a result folder."""
