"""Serves the Git repositories in a directory by Git's smart protocol: `serve PORT DIRECTORY`."""

import os
import subprocess
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Git(BaseHTTPRequestHandler):
    def answer(self):
        path, _, query = self.path.partition("?")
        environment = os.environ | {
            "GIT_PROJECT_ROOT": sys.argv[3],
            "GIT_HTTP_EXPORT_ALL": "1",
            "GIT_PROTOCOL": self.headers.get("git-protocol", ""),
            "REQUEST_METHOD": self.command,
            "PATH_INFO": path,
            "QUERY_STRING": query,
            "CONTENT_TYPE": self.headers.get("content-type", ""),
        }
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        backend = subprocess.run(["git", "http-backend"], env=environment, input=body, capture_output=True, check=True)
        self.log_request()
        self.wfile.write(b"HTTP/1.0 200 OK\r\n" + backend.stdout)

    do_GET = do_POST = answer


listener = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[2])), Git)
print("listening", flush=True)
listener.serve_forever()
