"""Config files, their mistakes, and what their keys do."""

import codecs
import shutil

import jax
import numpy as np
import pytest

import emberline as el
from emberline.config.loading import load_config
from emberline.fit.retrieval import Retrieval
from support.fits import EXAMPLES, SMALL, SMALL_TRUTH, build, fixing, model


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("atmosphere.layer=20", "'layer' is unknown. Did you mean layers"),
        ("atmosfere.layers=20", "Did you mean atmosphere"),
        ("absorbers.CO.sorce=x", "Did you mean source"),
        ("parameters.T00=1300", "T00 is not a parameter of this model. Did you mean T0"),
        ("parameters.T0={unifrom=[1,2]}", "Did you mean uniform"),
        ("parameters.T0={uniform=[1500,1100]}", "T0: the range .* is reversed"),
        ("parameters.T0={uniform=[1,2],exponential=3}", "exactly one"),
        ("parameters.T0=hot", "T0 is 'hot'. Give a finite number"),
        ("parameters.T0=nan", "finite number"),
        ("parameters.T0=true", "finite number"),
        (
            "parameters.T0={uniform=[1000,9000]}",
            "partition function of CO covers 1 to 9000 K.*temperature_range",
        ),
        ("parameters.T0={normal=[1300,50]}", "no bounds.*temperature_range"),
        ("parameters.mmr_CO={uniform=[-0.1,0.1]}", "from 0 to 1 are physical"),
        ("parameters.q1={uniform=[0,2]}", "from 0 to 1 are physical"),
        ("parameters.radius=0", "above 0"),
        ("parameters.mass={normal=[-3,1]}", "above 0"),
        ("parameters.vsini=-1", "physical"),
        ("parameters={logg=5,T0=1000,alpha=0.1,mmr_CO=0.1,log10_mmr_CO=-2}", "both mmr_CO and log10_mmr_CO"),
        ("parameters.logg=5", "both logg and mass"),
        ("noise.model=gp-rbf", "needs gp_variance, gp_length"),
        ("atmosphere.pressure_bar=[-1,10]", "pressure range .* positive"),
        ("atmosphere.pressure_bar=[10,1]", "reversed"),
        ("atmosphere.opacity=premodit", "'table', 'modit' or 'lpf'"),
        ("atmosphere.temperature=gp", "Set atmosphere.temperature_range"),
        ("atmosphere.temperature_range=[2000,3000]", "No profile"),
        ("atmosphere.background_mmr={He=0.25}", "mixing ratio of H2"),
        ("atmosphere.cia=['builtin:H2-H2','builtin:H2-H2']", "twice"),
        ("data.range=[2.3,2.2]", "reversed"),
        ("data.range=[1.0,1.1]", "[Nn]o pixel"),
        ("data.path=absent.csv", "absent.csv"),
        ("absorbers.CO.source=absent.par", "absent.par"),
        ("absorbers.CO.ratio_to=CO", "mixing ratio of its own"),
        ("grid={range=[2.293,2.2952],unit='um',points=900}", "Widen grid.range"),
        ("grid={range=[2.29,2.3],unit='um',points=300}", "too coarse"),
        ("grid.points=900", "together"),
        ("flux={scale='absolute'}", "needs unit_flux"),
        (
            "instrument.resolving_power=-1",
            r"instrument.resolving_power: input should be greater than 0, not -1$",
        ),
        (
            "instrument.resolving_power={a=0}",
            r"instrument.resolving_power.a: input should be greater than 0, not 0$",
        ),
        (
            "instrument.resolving_power=high",
            "is 'high', which is no positive number, no file and no mode",
        ),
        (
            "atmosphere.mean_molecular_weight=x",
            r"weight: input should be a valid number.*; or .*'composition'",
        ),
        ("atmosphere.temperature=spline", "temperature_knots_bar go together"),
        ("atmosphere.temperature_knots_bar=[1,2]", "'spline' or 'gradient' and temperature_knots_bar"),
        (
            "parameters={logg=5,radius=1,T0=900,alphaa=0.1,mmr_CO=0,rv=0,vsini=0}",
            "alphaa is not.*Did you mean alpha",
        ),
        ("parameters.log10_mmr_C0=-3", "Did you mean log10_mmr_CO"),
        ("sampler.chains=0", "sampler.chains"),
        ("parameters", "KEY=VALUE"),
        ("data.range=[1,", "not a TOML value"),
    ],
)
def test_a_mistake_is_named_before_any_opacity_is_computed(small, override, message, monkeypatch):
    monkeypatch.setattr(el.Service, "table", lambda *_, **__: pytest.fail("a table was asked for"))
    with pytest.raises(el.EmberlineError, match=message):
        build(small, override)


def test_missing_and_broken_files(tmp_path):
    with pytest.raises(el.EmberlineError, match=r"absent\.toml"):
        load_config(tmp_path / "absent.toml")
    (tmp_path / "cut.toml").write_text(SMALL[:-12])
    with pytest.raises(el.EmberlineError, match="not valid TOML"):
        load_config(tmp_path / "cut.toml")


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: ("# \xb5m\n" + text).encode("cp1252"),
        lambda text: text.replace(" = ", "\xa0= ").encode(),
    ],
    ids=["bom", "utf-16", "crlf", "cp1252", "no-break-space"],
)
def test_a_config_as_editors_save_it(small, encode):
    (small.parent / "variant.toml").write_bytes(encode(SMALL))
    assert load_config(small.parent / "variant.toml") == load_config(small)


def test_paths_follow_the_file_or_for_overrides_the_current_folder(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load_config(small).data.path == small.parent / "small.csv"
    config = load_config(small, ["data.path=other.csv", "absorbers.CO.source=lines/co.par"])
    assert (config.data.path, config.absorbers["CO"].source) == (
        tmp_path / "other.csv",
        f"{tmp_path}/lines/co.par",
    )
    assert config.atmosphere.cia == ("builtin:H2-H2",)


@pytest.mark.parametrize(
    "path",
    sorted(each for each in EXAMPLES.glob("*/*.toml") if each.stem != "data"),
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_the_examples_load(path):
    assert load_config(path).absorbers


def test_a_spectrum_needs_its_parameters_fixed(small):
    with pytest.raises(el.EmberlineError, match="mass, radius, mmr_CO, rv, vsini have priors"):
        build(small, "parameters.T0=1300", "parameters.alpha=0.1", fixed=True)


def test_a_parameter_of_a_part_not_in_use_is_ignored_aloud(small):
    with pytest.warns(el.EmberlineWarning, match="log10_gp_length is ignored"):
        Retrieval(
            load_config(small, ["parameters.log10_gp_length=-1", "atmosphere.opacity=lpf"]), el.connect()
        )


def spectrum(config, *overrides):
    retrieval = build(config, "atmosphere.opacity=lpf", *overrides)
    return np.concatenate([each.flux for each in retrieval.model_orders().values()])


def test_other_spellings_of_the_same_model(small, tmp_path):
    """logg for mass, a logarithm for a mixing ratio, and the gas shared between two absorbers by a ratio."""
    shutil.copy(small.parent / "small.csv", tmp_path)
    other = tmp_path / "other.toml"
    other.write_text(
        SMALL[: SMALL.index("[parameters]")]
        + '[absorbers.rare]\nsource = "builtin:CO"\ncutoff = 3\nratio_to = "CO"'
    )
    values = {name: value for name, value in SMALL_TRUTH.items() if name not in ("mass", "mmr_CO")}
    values |= {"logg": np.log10(2478.6519476 * 35), "log10_mmr_CO": np.log10(0.004), "ratio_rare": 4}
    np.testing.assert_allclose(
        spectrum(other, *fixing(values)), spectrum(small, *fixing(SMALL_TRUTH)), rtol=2e-6
    )


def test_truncation_is_reported_and_leaves_no_probability_outside(small):
    from numpyro.infer.util import log_density

    retrieval = build(
        small,
        "parameters.T0={normal=[1300,100]}",
        "atmosphere.temperature_range=[400,2200]",
        "atmosphere.opacity=lpf",
    )
    assert "every layer stays within 400-2200 K" in " ".join(retrieval.notes)
    density = jax.jit(
        lambda t0: log_density(model(retrieval), (), {}, SMALL_TRUTH | {"T0": t0, "jitter": 0.01})[0]
    )
    assert np.isfinite(density(1300.0))
    assert density(1450.0) == density(950.0) == -np.inf
