"""Who may read a file, carried over to the file that replaces it."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

# Where Linux keeps what `setfacl` grants.
ACCESS_LIST = "system.posix_acl_access"


def copy_access(source: Path, target: Path) -> None:
    """Give a file another's mode, owner, group and access list. What cannot be copied grants nothing."""
    if sys.platform == "win32":  # A mode there is only the mark of a file that is read-only.
        return
    old = source.stat()
    mode = old.st_mode & 0o777
    for owner, group in (-1, old.st_gid), (old.st_uid, -1):
        with suppress(OSError):
            os.chown(target, owner, group)
    if target.stat().st_gid != old.st_gid or not _copy_list(source, target):
        mode &= ~stat.S_IRWXG
    with suppress(OSError):  # Some disks have no modes, and the target then stays as it was made.
        target.chmod(mode)


def _copy_list(source: Path, target: Path) -> bool:
    """With a list, the group's bits are the most that it grants to anyone, and not the group's own rights."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.removexattr(target, ACCESS_LIST)  # The folder's default.
        try:
            entries = os.getxattr(source, ACCESS_LIST)
        except OSError:
            return True
        try:
            os.setxattr(target, ACCESS_LIST, entries)
        except OSError:
            return False
    return True
