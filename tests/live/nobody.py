"""`python -m tests.live.nobody ARGUMENTS...` runs Python as a user without any privilege.

The interpreter or the project may lie in root's home. In mounts of this process's own, a closed
directory above them is covered by an open one that holds nothing else.
"""

import os
import subprocess
import sys
from pathlib import Path

from netns.live import kernel

NOBODY = 65534


def main():
    kernel.unshare_mounts()
    needed = {Path(path).resolve() for path in (sys.base_prefix, sys.prefix, Path.cwd())}
    held = {path: os.open(path, os.O_PATH) for path in sorted(needed)}
    os.umask(0o022)
    for path, descriptor in held.items():
        for parent in reversed(path.parents):
            if parent.exists() and not parent.stat().st_mode & 0o001:
                subprocess.run(["mount", "-n", "-t", "tmpfs", "none", parent], check=True)
        if not path.exists():
            path.mkdir(parents=True)
            kernel.bind(f"/proc/self/fd/{descriptor}", str(path))
    os.setgroups([])
    os.setgid(NOBODY)
    os.setuid(NOBODY)
    os.execv(sys.executable, [sys.executable, *sys.argv[1:]])


if __name__ == "__main__":
    main()
