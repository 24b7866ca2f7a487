"""The release number, and the versions of the stored formats."""

__version__ = "0.2.0"

RESULT_FORMAT = 2
CHECKPOINT_FORMAT = 3
