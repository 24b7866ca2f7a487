"""The release number, and the versions of the stored formats."""

__version__ = "0.1.0"

RESULT_FORMAT = 1
CHECKPOINT_FORMAT = 1
