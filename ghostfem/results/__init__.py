"""Solutions, and the result folder that stores them."""
