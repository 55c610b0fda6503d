"""Zip archives: Excel workbooks and numpy .npz files."""

import io
import zipfile
import zlib

from splitcore.errors import InputError
from splitcore.io.readers.tables import workbook
from splitcore.io.readers.tables.sheet import TableText
from splitcore.text import limits
from splitcore.text.messages import format_truncated_list, quote_value


def unpack_archive(data: bytes, source: str, part: str | None) -> list[TableText] | bytes:
    """Return a workbook's sheets, or the array in an .npz file. `part` names one of either."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        size = sum(member.file_size for member in archive.infolist())
        limits.check_limit(limits.FILE_BYTES, size, "bytes once unpacked", source)
        names = archive.namelist()
        if names and all(name.endswith(".npy") for name in names):
            return archive.read(_select_array_member(names, source, part))
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{source}: the workbook or archive is damaged: {error}") from None
    if "xl/workbook.xml" not in names:
        raise InputError(f"{source}: this is a zip archive, and no .xlsx workbook; unpack it first")
    return workbook.read_pages(archive, data, source, part)


def _select_array_member(members: list[str], source: str, part: str | None) -> str:
    if part is None and len(members) == 1:
        return members[0]
    if f"{part}.npy" in members:
        return f"{part}.npy"
    names = [member.removesuffix(".npy") for member in members]
    raise InputError(
        f"{source}: it holds the arrays {format_truncated_list([*map(quote_value, names)], 8)}; "
        f"choose one, as in {source}:{names[0]}"
    )
