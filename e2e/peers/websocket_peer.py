"""A WebSocket echo server, or a client that talks and then waits for the end: `serve PORT`, `call PORT TOKEN`."""

import os
import sys

from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync import client, server


def echo(socket):
    socket.send(f"{socket.request.path} {socket.request.headers['x-forwarded-user']}")
    for message in socket:
        socket.send(message)


def serve(port):
    with server.serve(echo, "127.0.0.1", int(port), subprotocols=["chat"]) as listener:
        print("listening", flush=True)
        listener.serve_forever()


def call(port, token):
    url, login = f"ws://127.0.0.1:{port}/ws/room", {"Authorization": f"Bearer {token}"}
    try:
        with client.connect(url, additional_headers=login, subprotocols=["chat"], proxy=None) as socket:
            greeting, noise = socket.recv(), os.urandom(500_000)
            socket.send(noise)
            print(greeting, socket.subprotocol, socket.recv() == noise, flush=True)
            socket.recv()
    except InvalidStatus as error:
        print(error.response.status_code)
    except ConnectionClosed:
        print("closed")


{"serve": serve, "call": call}[sys.argv[1]](*sys.argv[2:])
