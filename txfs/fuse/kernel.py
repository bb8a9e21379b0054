"""What the daemon tells the kernel unasked."""

import pyfuse3


class Notifications:
    """`views.notify.Kernel`, through pyfuse3."""

    def drop_attributes(self, node: int) -> None:
        pyfuse3.invalidate_inode(node, attr_only=True)

    def drop_pages(self, node: int) -> None:
        pyfuse3.invalidate_inode(node)

    def drop_entry(self, directory: int, name: bytes) -> None:
        pyfuse3.invalidate_entry(directory, name)

    def store(self, node: int, offset: int, data: bytes) -> None:
        pyfuse3.notify_store(node, offset, data)
