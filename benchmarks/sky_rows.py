"""A real spectrum with its standard star and sky."""

import gzip
import shutil
import tomllib

from bench import HERE, row

from support.fits import flags

_EXAMPLES = HERE.parent / "examples"


@row(
    "{seconds:.0f} s from an empty store, {gradients:,} gradients, {peak:.1f} GB, {verdict}; "
    "vsini {posterior[vsini][1]:.1f} and rv {posterior[rv][1]:.1f} km/s"
)
def denis(bench):
    data, folder = bench.real_data() / "data", bench.empty("denis-example")
    for name in tomllib.loads((_EXAMPLES / "denis0255/data.toml").read_text()):
        (folder / name).write_bytes(gzip.decompress((data / f"spectra/{name}.gz").read_bytes()))
    held = [
        f"absorbers.CO.source={data}/exomol/CO/12C-16O/Li2015",
        f"absorbers.H2O.source={data}/hitran/H2O.data",
        f"atmosphere.cia=['{data}/cia/H2-H2_wide.cia.bz2', '{data}/cia/H2-He_wide.cia.bz2']",
        *["data.range=[2321, 2338]"] * bench.small,
    ]
    config = shutil.copy(_EXAMPLES / "denis0255/fit.toml", folder)
    return bench.fit(bench.empty("denis"), "retrieve", config, *flags(held))
