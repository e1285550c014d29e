"""The commands' arguments. An option that is not given is left out, so the defaults are the library's own."""

import argparse
import ast
import contextlib
from collections.abc import Callable
from typing import Any, NoReturn

from .._version import __version__
from ..reconstruction.backprojection import FILTERS
from ..reporting.demo import PHANTOMS
from . import commands


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tomopy-mect: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="tomopy-mect", description="Multi-energy CT: from counts to quantitative images.")
    parser.add_argument("--version", action="version", version=f"tomopy-mect {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for command, configure in (
        (commands.demo, _demo),
        (commands.info, _info),
        (commands.check, _check),
        (commands.decompose, _decompose),
        (commands.recon, _recon),
        (commands.joint, _joint),
        (commands.convert, _convert),
        (commands.fit, _fit),
        (commands.calibrate, _calibrate),
        (commands.simulate, _simulate),
        (commands.report, _report),
    ):
        text = command.__doc__
        own = subparsers.add_parser(
            command.__name__, help=text, description=text, argument_default=argparse.SUPPRESS, allow_abbrev=False
        )
        own.set_defaults(command=command)
        configure(own)
    return parser


def _pair(convert: Callable[[str], Any]) -> Callable[[str], tuple[str, Any]]:
    def key_and_value(text: str) -> tuple[str, Any]:
        key, value = text.split("=", 1)
        return key, convert(value)

    return key_and_value


def _literal(text: str) -> Any:
    with contextlib.suppress(ValueError, SyntaxError):
        return ast.literal_eval(text)
    return text


def start_and_stop(text: str) -> tuple[int, int]:
    start, stop = text.split(":")
    return int(start), int(stop)


def _words(text: str) -> Any:
    """A number, numbers between commas, or else a word or the name of a file."""
    with contextlib.suppress(ValueError):
        numbers = [int(word) if word.strip().isdigit() else float(word) for word in text.split(",")]
        return numbers if len(numbers) > 1 else numbers[0]
    return text


def number_or_auto(text: str) -> float | str:
    return text if text == "auto" else float(text)


def _output(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("-o", "--output", required=True, help=what)
    parser.add_argument("--overwrite", action="store_true", default=False, help="replace an existing output")


def _streaming(parser: argparse.ArgumentParser, *, cluster: bool = True) -> None:
    group = parser.add_argument_group("large scans")
    group.add_argument("--memory", metavar="SIZE", help="the budget for chunks, like 2GB (default: 512MB)")
    group.add_argument("--resume", action="store_true", help="go on from where a run stopped")
    if cluster:
        group.add_argument("--ncore", type=int, metavar="N", help="threads (default: all cores)")
        group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading a scan").add_argument
    add("--flat", nargs="+", metavar="FILE", help="flat fields from other files")
    add("--dark", nargs="+", metavar="FILE", help="dark fields from other files")
    add("--theta", metavar="FILE", help="angles from a text file or another scan")
    add("--theta-unit", choices=("degrees", "radians"), help="where the file does not say")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark of a text file, where it is ambiguous")
    for name, what in (("", "projections"), ("flat-", "flat fields"), ("dark-", "dark fields"), ("theta-", "angles")):
        add(f"--{name}dataset", metavar="PATH", help=f"the {what} within any HDF5 file")
    add("--axes", help="the order of the axes, like theta:bin:y:x")
    add("--entry", help="the NeXus entry, where there are several; or A,B with one for each bin")
    add("--shape", type=_words, metavar="ROWS,COLUMNS", help="of raw frames")
    add("--dtype", help="of raw frames, like uint16 or '>f4'")
    add("--header", type=int, metavar="BYTES", help="to skip at the start of a raw file")
    add("--channels", nargs="+", type=start_and_stop, metavar="START:STOP", help="sum ranges of channels into bins")
    add("--interleaved", type=int, metavar="K", help="the frames cycle through K spectra or thresholds")
    add("--align-angles", action="store_true", help="interpolate all bins onto the first one's angles")
    add("--reader", help="one of dxchange's readers, like aps_32id")
    add("--reader-option", dest="reader_options", action="append", type=_pair(_literal), metavar="KEY=VALUE")


def _sources(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", nargs="+", help="a scan, or one path for each bin")
    _reading(parser)


def _format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--format", choices=("exchange", "tiff"), help="one HDF5 file (default), or a folder of stacks")


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="demo", help="the folder for its files (default: demo)")
    parser.add_argument("--overwrite", action="store_true", default=False, help="replace those files")


def _info(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", nargs="+", help="a scan, sinograms, images, a system or a spectrum")
    _reading(parser)


def _check(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("system", help="a system or a calibration")
    parser.add_argument(
        "--objects-cm", nargs="+", type=_pair(float), metavar="MATERIAL=CM", help="the greatest thicknesses"
    )
    parser.add_argument("--lower", nargs="+", type=float, metavar="A", help="the least coefficients (default: 0)")
    parser.add_argument("--upper", nargs="+", type=float, metavar="A", help="the greatest coefficients")
    parser.add_argument("--scan", nargs="+", metavar="FILE", help="also hold this scan against the system")
    parser.add_argument("--memory", metavar="SIZE", help="the budget for reading it, like 2GB (default: 512MB)")
    _geometry(parser)
    _estimating(parser)
    _reading(parser)


def _decompose(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--system", required=True, help="a system or a calibration")
    _output(parser, "the HDF5 file of sinograms")
    _estimating(parser)
    _streaming(parser)
    _sources(parser)


def _detector(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the detector").add_argument
    add("--cumulative", action=argparse.BooleanOptionalAction, help="each channel counts all above its threshold")
    add("--air-counts", nargs="+", type=float, metavar="COUNTS", help="the scan is transmission, of these counts")
    add("--sentinel", nargs="+", type=float, metavar="VALUE", help="values that mark a bad pixel")
    add("--fill", action="store_true", help="interpolate bad pixels from their row")
    add("--exposure", type=_words, metavar="TIME", help="of one projection (default: 1): 1,2 for each bin, or a file")
    add("--flat-exposure", type=_words, metavar="TIME", help="of one flat frame (default: the same), likewise")
    add("--flat-at", type=_words, metavar="WHEN", help="ends, each, or each flat frame's view: 0,0,360,360 or a file")
    add(
        "--air-margin",
        type=_words,
        metavar="COLUMNS",
        help="of air at each side, or LEFT,RIGHT: scale each view by them",
    )
    add("--shifts", type=_words, metavar="SHIFTS", help="auto, or each bin's rows and columns: 0,0,0,1.5 or a file")
    add("--dead-time", type=float, metavar="TIME", help="in the unit of --exposure")
    add("--paralyzable", action="store_true", help="a photon within the dead time starts it anew")


def _estimating(parser: argparse.ArgumentParser) -> None:
    _detector(parser)
    add = parser.add_argument_group("the estimate").add_argument
    add("--bias-correction", action=argparse.BooleanOptionalAction, help="on by default; without it, exact ML")
    add("--nonnegative", action="store_true", help="the optimum over coefficients of 0 and more")
    add("--solver", choices=("tuned", "safeguarded"))


def _geometry(parser: argparse.ArgumentParser, *, turning: bool = True, cone: bool = True) -> None:
    add = parser.add_argument_group("geometry").add_argument
    add("--pixel-size-mm", type=float, metavar="MM", help="at the detector (default: what the scan states)")
    add("--fan-mm", nargs=2, type=float, metavar=("AXIS", "DETECTOR"), help="a fan beam's distances from the source")
    add("--curved", action="store_true", help="the fan's detector is an arc")
    add("--center", type=number_or_auto, metavar="COLUMN", help="of the axis, or auto (default: the middle)")
    if cone:
        add("--cone", action="store_true", help="the fan's rows are a cone beam")
        add("--center-row", type=float, metavar="ROW", help="level with a cone's source (default: the middle)")
    if turning:
        add("--reverse", action="store_true", help="the stage turned the other way")


def _images(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    """Returns what adds to their group."""
    _output(parser, "the HDF5 file, or the TIFF folder, of images")
    _format(parser)
    add = parser.add_argument_group("the images").add_argument
    add("--width", type=int, metavar="N", help="their side in pixels (default: all that the detector sees)")
    add("--pad", nargs="?", type=float, const=True, metavar="DIAMETER_MM", help="the object is wider than the detector")
    add("--rings", action="store_true", help="remove rings")
    return add


def _maps(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("maps").add_argument
    add("--energy", dest="energies", nargs="+", action="extend", type=float, metavar="KEV", help="images in 1/cm")
    add("--hounsfield", nargs="+", action="extend", type=float, metavar="KEV", help="images in Hounsfield units")
    add("--materials", nargs="+", metavar="MATERIAL", help="density maps")
    add("--material-unit", choices=("g/cm^3", "mg/ml"))
    add("--water-cm", type=float, metavar="CM", help="the object's thickness, for materials that the basis lacks")
    add("--effective-z", action="store_true", help="effective atomic number and electron density")


def _recon(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", help="a file from decompose")
    _geometry(parser)
    add = _images(parser)
    add("--tilt-deg", type=number_or_auto, metavar="ANGLE", help="of the axis on the detector, or auto with its centre")
    add("--algorithm", help="one of TomoPy's, such as gridrec, sirt or astra (default: our own FBP)")
    add("--filter", dest="filter_name", choices=FILTERS)
    add("--num-iter", type=int, metavar="N", help="for an iterative algorithm")
    add("--denoise", nargs="?", type=float, const=1.0, metavar="STRENGTH", help="remove the noise that the bases share")
    add("--uncertainty", action="store_true", help="a σ image beside each basis and map; denoised images have none")
    _maps(parser)
    _streaming(parser)


def _joint(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--system", required=True, help="a system or a calibration")
    _geometry(parser, cone=False)
    _images(parser)("--strength", type=float, help="more is smoother (default: 1, which follows the noise)")
    _maps(parser)
    _detector(parser)
    _streaming(parser)
    _sources(parser)


def _convert(parser: argparse.ArgumentParser) -> None:
    _output(parser, "the HDF5 file, or the TIFF folder")
    _format(parser)
    _streaming(parser, cluster=False)
    _sources(parser)


def _fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--system", required=True, help="roughly what the instrument is, in the basis that you want")
    add("--material", nargs="+", help="of the rod, like water or PMMA@1.18; or those of the slabs")
    add("--core", metavar="MATERIAL", help="a round core in the rod, or the liquid in a bottle")
    add("--thicknesses", metavar="FILE", help="slabs in place of a rod: a row for each frame, under labels like Al_mm")
    _output(parser, "the HDF5 file of the fitted system")
    _geometry(parser)
    _detector(parser)
    _sources(parser)


def _calibrate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sources", nargs="+", help="one scan with a frame for each slab, or one scan for each slab")
    add("--thicknesses", required=True, metavar="FILE", help="a row for each slab, under labels like Al_mm,PMMA_cm")
    _output(parser, "the HDF5 file of the calibration")
    add("--materials", nargs="+", default=None, metavar="MATERIAL", help="where the table has no labels")
    add("--densities", nargs="+", type=float, default=None, metavar="G_PER_CM3")
    add("--prior", default=None, metavar="SYSTEM", help="roughly what the spectra are")
    add("--gain", type=float, default=None, help="the signal for each photon of an integrating detector")
    add("--cumulative", action=argparse.BooleanOptionalAction, default=None, help="as for decompose")
    add("--mean-pixel", action="store_true", default=False, help="one calibration for all pixels")
    add("--no-flat", dest="use_flat", action="store_false", default=True, help="ignore a flat that is saturated")
    _geometry(parser, turning=False)
    _reading(parser)


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("phantom", nargs="?", choices=PHANTOMS, default="resolution")
    _output(parser, "the HDF5 file of the scan")
    add("--system", default=None, help="default: the paper's three bins")
    for name, default in (("views", 360), ("columns", 245), ("rows", 1), ("seed", 0)):
        add(f"--{name}", type=int, metavar="N", help=f"default: {default}")
    add("--parallel", action="store_true", help="a parallel beam over 180°, and not the paper's fan")
    add("--no-noise", dest="noise", action="store_false", help="write the mean signals")


def _report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sources", nargs="+", help="files of sinograms and images, or a fitted system")
    _output(parser, "the HTML page")
