"""An SFTP server on 127.0.0.1 that serves one folder."""

import contextlib
import functools
import os
import socket
import threading

import paramiko

PASSWORD = "s3cret-word"


class Login(paramiko.ServerInterface):
    def check_auth_password(self, username, password):
        return paramiko.AUTH_SUCCESSFUL if password == PASSWORD else paramiko.AUTH_FAILED

    def check_channel_request(self, kind, chanid):
        return paramiko.OPEN_SUCCEEDED


def answering(operation):
    @functools.wraps(operation)
    def answer(self, path, *more):
        try:
            outcome = operation(self, self.root + self.canonicalize(path), *more)
        except OSError as error:
            return paramiko.SFTPServer.convert_errno(error.errno)
        return paramiko.SFTP_OK if outcome is None else outcome

    return answer


class Folder(paramiko.SFTPServerInterface):
    def __init__(self, server, root):
        self.root = str(root)

    @answering
    def list_folder(self, path):
        entries = os.scandir(path)
        return [paramiko.SFTPAttributes.from_stat(entry.stat(), entry.name) for entry in entries]

    @answering
    def stat(self, path):
        return paramiko.SFTPAttributes.from_stat(os.stat(path))

    @answering
    def open(self, path, flags, attributes):
        handle = paramiko.SFTPHandle(flags)
        file = os.fdopen(os.open(path, flags), "wb" if flags & os.O_WRONLY else "rb")
        handle.readfile = handle.writefile = file
        handle.stat = lambda: paramiko.SFTPAttributes.from_stat(os.fstat(file.fileno()))
        return handle

    @answering
    def posix_rename(self, path, target):
        os.replace(path, self.root + self.canonicalize(target))

    @answering
    def mkdir(self, path, attributes):
        os.mkdir(path)

    @answering
    def chattr(self, path, attributes):
        paramiko.SFTPServer.set_file_attr(path, attributes)

    @answering
    def remove(self, path):
        os.remove(path)

    @answering
    def rmdir(self, path):
        os.rmdir(path)


@contextlib.contextmanager
def serving(root):
    """Gives the port."""
    key, transports = paramiko.ECDSAKey.generate(), []

    def accept():
        with contextlib.suppress(OSError):
            while True:
                connection, _ = listener.accept()
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                transports.append(transport := paramiko.Transport(connection))
                transport.add_server_key(key)
                transport.set_subsystem_handler("sftp", paramiko.SFTPServer, Folder, root)
                transport.start_server(threading.Event(), Login())

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield listener.getsockname()[1]
    for transport in transports:
        transport.close()
