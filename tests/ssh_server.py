"""An SSH server on 127.0.0.1 that only its own key opens, and whose connections a test can cut."""

import asyncio
import threading
from contextlib import contextmanager
from subprocess import DEVNULL, PIPE

import asyncssh


class Server:
    """Runs commands and SFTP as the present user, in a thread of its own."""

    def __init__(self):
        self.loop, self.connections, self.refusals = asyncio.new_event_loop(), [], None

    def cut(self, refusals):
        """Drop all connections, and the next few too."""
        self.refusals = refusals
        for connection in self.connections:
            self.loop.call_soon_threadsafe(connection.abort)

    async def listen(self, host_key, client_key):
        server = self

        class Door(asyncssh.SSHServer):
            def connection_made(self, connection):
                server.connections.append(connection)
                if server.refusals:
                    server.refusals -= 1
                    server.loop.call_soon(connection.abort)

        async def run(process):
            shell = await asyncio.create_subprocess_shell(process.command, stdin=DEVNULL, stdout=PIPE, stderr=PIPE)
            output, errors = await shell.communicate()
            process.stdout.write(output)
            process.stderr.write(errors)
            process.exit(shell.returncode)

        return await asyncssh.listen(
            '127.0.0.1',
            0,
            server_factory=Door,
            server_host_keys=[host_key],
            authorized_client_keys=asyncssh.import_authorized_keys(client_key.export_public_key().decode()),
            process_factory=run,
            sftp_factory=True,
            encoding=None,
        )


@contextmanager
def serving(home):
    """Give a running server. With HOME set to ``home``, the host 127.0.0.1 leads to it."""
    server = Server()
    host_key, client_key = (asyncssh.generate_private_key('ssh-ed25519') for _ in range(2))
    (thread := threading.Thread(target=server.loop.run_forever, daemon=True)).start()
    listener = asyncio.run_coroutine_threadsafe(server.listen(host_key, client_key), server.loop).result()
    port, folder = listener.get_port(), home / '.ssh'
    folder.mkdir(mode=0o700)
    client_key.write_private_key(folder / 'key')
    (folder / 'known_hosts').write_text(f'[127.0.0.1]:{port} {host_key.export_public_key().decode()}')
    (folder / 'config').write_text(f'Port {port}\nIdentityFile {folder / "key"}\nIdentityAgent none\n')
    try:
        yield server
    finally:
        server.loop.call_soon_threadsafe(listener.close)
        server.cut(0)
        server.loop.call_soon_threadsafe(server.loop.stop)
        thread.join()
