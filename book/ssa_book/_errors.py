"""The command's own error. It stands apart, since the command must load without its extras."""


class BookError(Exception):
    """Something that the user can mend. The command prints it without a traceback."""
