"""A port for a server that is killed and started again."""

import socket


class Port:
    """A loopback port that stays ours, and refuses connections, while its server is down."""

    def __init__(self) -> None:
        self._holder = socket.socket()
        self._holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        self._holder.bind(("127.0.0.1", 0))
        self.address = self._holder.getsockname()
        self.host = f"127.0.0.1:{self.address[1]}"
        self.url = f"http://{self.host}"

    def listen(self) -> socket.socket:
        return socket.create_server(self.address, reuse_port=True, backlog=1024)

    def refuses(self) -> bool:
        try:
            socket.create_connection(self.address, timeout=5).close()
        except ConnectionRefusedError:
            return True
        return False

    def close(self) -> None:
        self._holder.close()
