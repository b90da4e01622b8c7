"""
An interpreter that has imported PyTorch already. That import takes longer than training a tiny model does.

`warm_python.py serve SOCKET` imports PyTorch once, and then forks for each caller, until its standard input closes.
`warm_python.py call SOCKET ARGS...` acts as `python ARGS...` does, where ARGS is `-m MODULE ...` or `SCRIPT ...`. It
hands its arguments, variables, folder and standard streams to a fork, and exits with the fork's status.
"""

import json
import os
import runpy
import select
import socket
import sys

STREAMS = [0, 1, 2]


def call(address, args):
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(address)
        socket.send_fds(server, [b"\n"], STREAMS)
        server.sendall(json.dumps([args, dict(os.environ), os.getcwd()]).encode() + b"\n")
        sys.exit(int(server.makefile().readline()))


def run_for(caller):
    """Runs the caller's program in a child, and reports how the child ended."""
    _, streams, _, _ = socket.recv_fds(caller, 1, len(STREAMS))
    args, variables, folder = json.loads(caller.makefile().readline())
    if child := os.fork():
        caller.sendall(b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        os._exit(0)
    for number, stream in zip(STREAMS, streams, strict=True):
        os.dup2(stream, number)
    os.environ.clear()
    os.environ.update(variables)
    os.chdir(folder)
    sys.path[0] = os.path.abspath(variables["PYTHONPATH"])
    if args[0] == "-m":
        sys.argv = args[1:]
        runpy.run_module(args[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = args
        runpy.run_path(args[0], run_name="__main__")


def serve(address):
    import gc

    import torch

    # The first optimiser imports PyTorch's compiler, which is as large again.
    torch.optim.AdamW([torch.zeros(1)])
    # Otherwise each fork's garbage collector would walk, and so copy, all that has been imported.
    gc.freeze()
    listener = socket.create_server(address, family=socket.AF_UNIX)
    print("ready", flush=True)
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        caller, _ = listener.accept()
        if os.fork() == 0:
            return run_for(caller)
        caller.close()
    os._exit(0)


if sys.argv[1] == "serve":
    serve(sys.argv[2])
else:
    call(sys.argv[2], sys.argv[3:])
