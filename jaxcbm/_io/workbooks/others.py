"""Files that begin as a workbook does, and are something else."""

from collections.abc import Mapping

_OPEN_DOCUMENTS = {
    "text": "an OpenDocument text (odt)",
    "presentation": "an OpenDocument presentation (odp)",
    "graphics": "an OpenDocument drawing (odg)",
    "formula": "an OpenDocument formula (odf)",
    "chart": "an OpenDocument chart (odc)",
    "base": "an OpenDocument database (odb)",
}
_PARTS = {
    "word/": "a Word document",
    "ppt/": "a PowerPoint presentation",
    "visio/": "a Visio drawing",
    "xl/workbook.bin": "a binary Excel workbook (xlsb)",
    "Index/Document.iwa": "an Apple Numbers, Pages or Keynote document",
}
_STREAMS = {
    "EncryptedPackage": "a password-protected Office file",
    "__properties_version1.0": "an Outlook message",
    "PowerPoint Document": "a PowerPoint presentation",
    "WordDocument": "a Word document",
    "VisioDocument": "a Visio drawing",
}


def other_archive(parts: Mapping[str, bytes]) -> str:
    """What a zip archive is, or "" if it may be a workbook that can be read."""
    media = parts.get("mimetype", b"").decode(errors="replace").strip()
    kind = media.removeprefix("application/vnd.oasis.opendocument.").partition("-")[0]
    known = (what for start, what in _PARTS.items() if any(name.startswith(start) for name in parts))
    is_plain = "content.xml" not in parts and "[Content_Types].xml" not in parts
    return _OPEN_DOCUMENTS.get(kind) or next(known, "a zip archive" * is_plain)


def other_compound(data: bytes) -> str:
    """What a file of Office up to 2003 is, by the names of its streams, or "" if they do not say."""
    return next((what for name, what in _STREAMS.items() if f"{name}\0".encode("utf-16-le") in data), "")
