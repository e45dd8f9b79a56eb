"""The one error of our own. Bad arguments raise ValueError or TypeError."""

import grpc


class ServerError(RuntimeError):
    """A server refused a job, or none could be reached or started. The proto explains each code."""

    def __init__(self, code: grpc.StatusCode, message: str) -> None:
        super().__init__(code, message)
        self.code = code

    def __str__(self) -> str:
        return str(self.args[1])
