"""Opening a capture of any supported kind, which is told by its content or, for raw samples, by its name."""

from dataclasses import replace
from pathlib import Path

from sdrskg.errors import InputError
from sdrskg.formats import npy, pcap, sigmf_reader, wav
from sdrskg.formats.capture import Capture, SampleType, Segment
from sdrskg.formats.limits import checked_size
from sdrskg.formats.sigmf_reader import DATA_SUFFIX, META_SUFFIX
from sdrskg.formats.unpack import STREAM_OPENERS, ZIP_MAGIC, Scratch

_SUFFIXES = {
    "ci8": (".ci8", ".cs8", ".sc8", ".c8", ".s8", ".complex16s"),
    "cu8": (".cu8", ".u8", ".complex16u"),
    "ci16": (".ci16", ".cs16", ".sc16", ".c16", ".s16", ".sc16q11", ".complex32s"),
    "ci32": (".ci32", ".cs32", ".sc32"),
    "cf32": (".cf32", ".fc32", ".cfile", ".32fc", ".f32", ".complex"),
    "cf64": (".cf64", ".fc64"),
}
_TYPE_OF_SUFFIX = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes}
_COMPRESSED_SUFFIXES = (".gz", ".xz", ".bz2", ".tgz")
_TAR_MAGIC_AT = slice(257, 262)


class UnknownSampleTypeError(InputError):
    """Raw samples, with nothing to say of what type."""


def open_capture(path: Path | str, sample_type: str | None = None) -> Capture:
    """Locate the samples of a SigMF recording, a stereo WAV, a .npy or a raw file, without reading them.

    `sample_type`, such as "ci16", overrides the name of a raw file and the metadata of a SigMF recording.
    """
    path = Path(path)
    given = SampleType.named(sample_type) if sample_type else None
    if meta_path := _metadata_of(path):
        capture = sigmf_reader.open_pair(meta_path, given)
    else:
        capture = replace(_open_file(path, path, given), sources=(path,))
    if given and given.name != capture.sample_type.name:
        capture = capture.with_warning(f"the header of {path} says {capture.sample_type.name}, so --format is ignored")
    if capture.samples == 0:
        raise InputError(f"{path} holds no whole sample; check that it was saved or copied completely")
    if any(segment.size_bytes % capture.stride_bytes for segment in capture.segments):
        capture = capture.with_warning(f"{path} ends in the middle of a sample: it is cut short, or of another type")
    return capture


def _metadata_of(path: Path) -> Path | None:
    if path.suffix.lower() == META_SUFFIX:
        return path
    if path.suffix.lower() == DATA_SUFFIX:
        beside = path.with_suffix(META_SUFFIX.upper() if path.suffix.isupper() else META_SUFFIX)
    elif not path.exists():
        beside = Path(f"{path}{META_SUFFIX}")
    else:
        return None
    return beside if beside.exists() else None


def _open_file(path: Path, shown: Path, given: SampleType | None) -> Capture:
    """`shown` is the file that the user named, which differs from `path` once that has been unpacked."""
    size_bytes = checked_size(path)
    with path.open("rb") as file:
        head = file.read(512)
    suffix = path.suffix.lower()
    if head.startswith(wav.MAGICS) and head[8:12] == b"WAVE":
        return wav.open_wav(path, size_bytes)
    if head.startswith(npy.MAGIC):
        return _open_npy(path, size_bytes)
    if head[_TAR_MAGIC_AT] == b"ustar":
        return sigmf_reader.open_tar(path, shown, given)
    if head.startswith(ZIP_MAGIC):
        return sigmf_reader.open_zip(path, given)
    # Raw samples begin with one of these short marks now and then, so the name has to agree.
    for magic, opener in STREAM_OPENERS.items():
        if head.startswith(magic) and path == shown and suffix in (*_COMPRESSED_SUFFIXES, ".sigmf"):
            scratch = Scratch(path)
            unpacked = scratch.unpack(path.stem, lambda: opener(path))  # noqa: B023
            return replace(_open_file(unpacked, shown, given), scratch=scratch)
    if pcap.is_pcap(head):
        raise InputError(f"{shown} holds packets, not IQ samples; for a nexmon log use `sdrskg keygen`")
    if suffix in (".wav", ".npy", ".sigmf", *_COMPRESSED_SUFFIXES) and not given:
        raise InputError(f"{shown} does not begin as a {suffix} file does; if it is raw IQ, give its --format")
    if not given and suffix not in _TYPE_OF_SUFFIX:
        lacking = f"its {META_SUFFIX} file is missing" if suffix == DATA_SUFFIX else "it is not SigMF, WAV or .npy"
        raise UnknownSampleTypeError(
            f"cannot tell the sample type of {shown}: {lacking}; if it is raw IQ, give --format ci16, cf32, ci8 or cu8"
        )
    return Capture(path, given or SampleType.named(_TYPE_OF_SUFFIX[suffix]), (Segment(0, size_bytes),))


def _open_npy(path: Path, size_bytes: int) -> Capture:
    with path.open("rb") as file:
        header = npy.read_header(file, path)
        offset = file.tell()
    npy.refuse_pickle(header, path)
    dtype, present = header.dtype, min(header.size_bytes, size_bytes - offset)
    order = ">" if dtype.str.startswith(">") else "<"
    # In the order of the bytes, without the axes of length 1.
    shape = [length for length in header.shape[:: -1 if header.fortran_order else 1] if length != 1]
    if dtype.kind == "c" and dtype.itemsize <= 16 and len(shape) <= 1:
        sample_type, q_offset = SampleType("f", dtype.itemsize // 2, order), 0
    elif dtype.kind in "iuf" and dtype.itemsize <= 8 and len(shape) == 2 and 2 in shape:
        sample_type, q_offset = SampleType(dtype.kind, dtype.itemsize, order), 0
        if shape[1] != 2:
            q_offset = header.size_bytes // 2
    else:
        raise InputError(
            f"{path} holds {dtype.name} values of shape {header.shape}; save one complex row, or I and Q as columns"
        )
    segments = (Segment(offset, max(present - q_offset, 0)),)
    capture = Capture(path, sample_type, segments, q_offset_bytes=q_offset, type_is_certain=True)
    if present < header.size_bytes:
        return capture.with_warning(f"{path} is cut short: {header.size_bytes - present:,} bytes are missing")
    return capture
