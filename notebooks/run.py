"""Execute the notebooks on this interpreter, and fail at the first error. The files are left as they are."""

import sys
import time
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

CELL_SECONDS = 600


def execute(path):
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, "python3" is this interpreter rather than a kernel that the user has installed.
    kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, kernel, timeout=CELL_SECONDS, resources={"metadata": {"path": path.parent}})
    return client.execute(cleanup_kc=True)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
        start = time.perf_counter()
        execute(path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
