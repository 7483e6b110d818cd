"""A file, a folder or a glob as a job's input."""

from collections.abc import Callable, Sequence

from panpriv_beam import storage
from panpriv_beam.connectors.files.listing import fixed_part, listed
from panpriv_beam.connectors.files.splits import find_splits
from panpriv_beam.connectors.files.tables import current_files
from panpriv_beam.connectors.source import BatchRead, Listing, Source
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.rows import Split
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.windowing.coverage import Gap


class FileSource(Source):
    has_listing = True
    path: str

    def __init__(self, parsing: Parsing, path: str) -> None:
        super().__init__(parsing, storage.absolute(path))
        self.path = path
        self.can_fork = not storage.is_remote(path)

    def listing(self, is_own: Callable[[str], bool], may_be_empty: bool) -> Listing:
        listing = Listing(
            *current_files(self.path, lambda: [file for file in listed(self.path) if not is_own(file.path)])
        )
        if not (listing.files or listing.uncommitted or (may_be_empty and storage.exists(fixed_part(self.path)))):
            raise PanprivError(f"input.path {self.path!r} matches no file. Paths are relative to the current folder.")
        return listing

    def splits(self, read: BatchRead) -> tuple[Sequence[Split], Sequence[Gap]]:
        assert read.listing
        return find_splits(self.path, read.cleaner, read.listing, read.split_size), []
