"""How a command fails."""


class UserError(Exception):
    """Ends a command with a message and no traceback. Status 2 is bad input, 1 any other failure."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status
