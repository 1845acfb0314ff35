"""Draws as samplers save them give the parameters alone, whatever holds them."""

import sys

import arviz
import numpy as np
import pandas
import pytest
import torch
import xarray

import dqmc
from dqmc.apps.posteriors.draws import read_draws
from dqmc.apps.posteriors.text import TableOptions

RNG = np.random.default_rng(0)
CHAINS = RNG.normal(size=(2, 30, 3))
VALUES, NAMES = CHAINS.reshape(60, 3), ["mu", "theta[0]", "theta[1]"]
NAMED = {"mu": CHAINS[..., 0], "theta": CHAINS[..., 1:]}
FRAME = pandas.DataFrame(VALUES, columns=NAMES)
COUNTERS = {"chain": np.arange(60) // 30, "draw": np.arange(60) % 30}
WARM_UP = 40 + RNG.normal(size=(10, 3))
GROUPS = {"posterior": NAMED, "sample_stats": {"lp": -(CHAINS**2).sum(2)}, "warmup_posterior": NAMED}
IS_OLD_ARVIZ = arviz.__version__.startswith("0.")
POSTERIOR = arviz.from_dict(**GROUPS) if IS_OLD_ARVIZ else arviz.from_dict(GROUPS)


def rows(values, *before):
    return "".join(",".join(map(repr, [*before, *row])) + "\n" for row in values.tolist())


def stan(settings, *blocks, columns="lp__,divergent__"):
    return (
        "".join(f"#   {line}\n" for line in settings)
        + f"{columns},{','.join(NAMES)}\n"
        + "".join(blocks)
        + "# \n#  Elapsed\n"
    )


ADAPTED = "# Adaptation terminated\n# Step size = 0.3\n# Diagonal elements of inverse mass matrix:\n# 1, 2, 3\n"
SAMPLING = ["method = sample (Default)", "num_warmup = 19", "thin = 2"]
STAN = {
    "no warm-up": stan([*SAMPLING, "save_warmup = 0 (Default)"], ADAPTED, rows(VALUES, -7, 0)),
    "warm-up": stan([*SAMPLING, "save_warmup = true"], rows(WARM_UP, -90, 0), ADAPTED, rows(VALUES, -7, 0)),
    "long warm-up": stan(["save_warmup = 1"], rows(WARM_UP, -90, 0) * 900, ADAPTED, rows(VALUES, -7, 0)),
    "unadapted warm-up": stan([*SAMPLING, "save_warmup = 1"], rows(WARM_UP, -90, 0), rows(VALUES, -7, 0)),
    "variational": stan(
        ["method = variational"], rows(WARM_UP[:1], 0, 0, 0), rows(VALUES, 0, -3, -1), columns="lp__,log_p__,log_g__"
    ),
}
FRAMES = {
    "counters": FRAME.assign(**COUNTERS),
    "R's posterior": FRAME.assign(**{".chain": COUNTERS["chain"], ".iteration": COUNTERS["draw"], ".draw": range(60)}),
    "Turing": FRAME.assign(iteration=COUNTERS["draw"], chain=COUNTERS["chain"], lp=-VALUES[:, 0], n_steps=3.0),
    "Stan's columns": FRAME.assign(lp__=np.nan, chain__=1),
    "flagged warm-up": pandas.concat(
        [pandas.DataFrame(WARM_UP, columns=NAMES).assign(warmup=1), FRAME.assign(warmup=0)]
    ),
    **({"ArviZ": POSTERIOR.to_dataframe(groups=["posterior", "sample_stats"])} if IS_OLD_ARVIZ else {}),
}


def assert_parameters(found, names=NAMES):
    assert np.array_equal(found.values, VALUES)
    assert found.names == names


@pytest.mark.parametrize("kind", STAN)
def test_cmdstan(tmp_path, kind, caplog):
    (tmp_path / "output.csv").write_text(STAN[kind])
    assert_parameters(read_draws(tmp_path / "output.csv"))
    assert "lp__" in caplog.text
    assert ("warm-up rows" in caplog.text) == (kind.endswith("warm-up") and kind != "no warm-up")


def test_an_optimizers_path_is_refused(tmp_path):
    (tmp_path / "output.csv").write_text(stan(["method = optimize"], rows(VALUES, -7), columns="lp__"))
    with pytest.raises(dqmc.DqmcError, match="optimizer"):
        read_draws(tmp_path / "output.csv")


@pytest.mark.parametrize("kind", FRAMES)
def test_frames_and_their_files_follow_the_same_rules(tmp_path, kind):
    frame = FRAMES[kind]
    frame.to_csv(tmp_path / "draws.csv.gz", index=False)
    frame.rename(columns=str).to_parquet(tmp_path / "draws.parquet")
    for source in (frame, tmp_path / "draws.csv.gz", tmp_path / "draws.parquet"):
        assert_parameters(read_draws(source))


def test_a_continuous_column_called_draw_is_a_parameter():
    assert read_draws(FRAME.rename(columns={"mu": "draw"})).names[0] == "draw"


def test_arrays_dictionaries_and_arviz(tmp_path):
    POSTERIOR.to_netcdf(str(tmp_path / "fit.nc"))
    flat = {"mu": VALUES[:, 0], "theta": torch.from_numpy(VALUES[:, 1:])}
    turned = xarray.Dataset(POSTERIOR.posterior.data_vars).transpose("theta_dim_0", "draw", "chain")
    for source in (NAMED, flat, POSTERIOR, turned, arviz.extract(POSTERIOR), tmp_path / "fit.nc"):
        assert_parameters(read_draws(source))
    for source in (CHAINS, [VALUES[:25], VALUES[25:]], VALUES.tolist()):
        assert_parameters(read_draws(source), None)


def test_one_file_for_each_chain(tmp_path):
    FRAME[:30].to_csv(tmp_path / "chain-1.csv", index=False)
    FRAME[30:][NAMES[::-1]].to_csv(tmp_path / "chain-2.csv", index=False)
    for source in (str(tmp_path / "chain-*.csv"), tmp_path.glob("*.csv"), sorted(tmp_path.iterdir())):
        assert_parameters(read_draws(source))
    FRAME.rename(columns={"mu": "nu"}).to_csv(tmp_path / "chain-3.csv", index=False)
    with pytest.raises(dqmc.DqmcError, match="different columns"):
        read_draws(tmp_path / "chain-?.csv")


def test_columns_are_chosen_by_name_stem_or_number():
    frame = FRAME.assign(label="a", fixed=1.0)
    for columns in (["mu", "theta"], NAMES, [0, 1, np.int64(2)]):
        assert_parameters(read_draws(frame, columns=columns))
    with pytest.raises(dqmc.DqmcError, match="columns="):
        read_draws(frame)
    with pytest.raises(dqmc.DqmcError, match="Did you mean 'theta'"):
        read_draws(frame, columns=["thetta"])


def test_weighted_chains(tmp_path):
    counts = 1.0 + (np.arange(60) % 3)
    chain = np.column_stack([counts, (VALUES**2).sum(1), VALUES, VALUES.sum(1)])
    np.savetxt(tmp_path / "cobaya.1.txt", chain, header=" ".join(["weight", "minuslogpost", *NAMES, "chi2__planck"]))
    np.savetxt(tmp_path / "root_1.txt", chain)
    with pytest.raises(dqmc.DqmcError, match="weights=0"):
        read_draws(tmp_path / "root_1.txt")
    chosen = read_draws(tmp_path / "root_1.txt", TableOptions(weights=0), columns=range(2, 5))
    (tmp_path / "root.paramnames").write_text("mu \\mu\ntheta[0]\ntheta[1]\ntotal* \\Sigma\n")
    logged = FRAME.assign(**{".log_weight": np.log(counts) - 900})
    for found in (chosen, *map(read_draws, (tmp_path / "cobaya.1.txt", tmp_path / "root_1.txt", logged))):
        assert np.array_equal(found.values, VALUES)
        np.testing.assert_allclose(found.weights, counts / counts.sum())


def nested_run():
    """Points of rising likelihood, their log-likelihood, and weights that sum to 1."""
    x = np.random.default_rng(1).normal(size=(400, 2))
    x = x[np.argsort(-np.square(x).sum(1))]
    log_likelihood = -np.square(x).sum(1)
    return x, log_likelihood, np.exp(log_likelihood) / np.exp(log_likelihood).sum()


POINTS, LOGL, SHARES = nested_run()
SHUFFLED = np.random.default_rng(2).permutation(400)


@pytest.mark.parametrize("scale", [1, 1 / SHARES.max(), 77.7], ids=["MultiNest", "PolyChord", "reweighted CosmoMC"])
def test_unnamed_weights_are_refused_until_they_are_named(tmp_path, scale):
    np.savetxt(path := tmp_path / "run.txt", np.c_[scale * SHARES, -2 * LOGL, POINTS][SHUFFLED], fmt="%.8e")
    for columns in (None, [2, 3]):
        with pytest.raises(dqmc.DqmcError, match=r"weights=0.*weights=False"):
            read_draws(path, columns=columns)
    np.testing.assert_allclose(read_draws(path, TableOptions(weights=0), [2, 3]).weights, SHARES[SHUFFLED])
    assert read_draws(path, TableOptions(weights=False)).values.shape == (400, 4)


@pytest.mark.parametrize(
    ("source", "column"),
    [
        (np.c_[POINTS, SHARES], 2),
        (np.c_[SHARES / SHARES.max(), LOGL, POINTS], 0),
        ({"x": POINTS, "w": SHARES}, "w"),
        ({"x": POINTS, "weight": 5 * SHARES}, "weight"),
        ({"samples": POINTS, "logwt": LOGL}, "logwt"),
        ({"points": POINTS, "ln_w": LOGL - 900}, "ln_w"),
        ({"x": POINTS, "Posterior weight": 5 * SHARES}, "Posterior weight"),
        ({"x": POINTS, "log.weight": LOGL}, "log.weight"),
        (np.c_[POINTS, 0.99 * SHARES], 2),
        (np.c_[7 * SHARES, LOGL, POINTS], 0),
    ],
    ids=["last", "first", "w", "weight", "logwt", "ln_w", "spaced", "dotted", "rounded", "unscaled"],
)
def test_possible_weights_in_memory(source, column):
    with pytest.raises(dqmc.DqmcError, match="weights=False"):
        read_draws(source)
    columns = None
    if column == 0:
        with pytest.raises(dqmc.DqmcError, match=r"log-density.*columns=\[2, 3\]"):
            read_draws(source, TableOptions(weights=column))
        columns = [2, 3]
    np.testing.assert_allclose(read_draws(source, TableOptions(weights=column), columns).weights, SHARES)


def test_a_key_does_not_hide_an_archives_weights(tmp_path):
    np.savez(path := tmp_path / "run.npz", samples=POINTS, logwt=LOGL, logz=np.ones(3))
    with pytest.raises(dqmc.DqmcError, match="weights='logwt'"):
        read_draws(path, TableOptions(key="samples"))
    np.testing.assert_allclose(read_draws(path, TableOptions(key="samples", weights="logwt")).weights, SHARES)
    assert np.array_equal(read_draws(path, TableOptions(key="samples", weights=False)).values, POINTS)


def test_nested_samplers_files_that_say_what_they_hold(tmp_path):
    np.savetxt(tmp_path / "weighted_post.txt", np.c_[SHARES, LOGL, POINTS], header="weight logl a b", comments="")
    np.savetxt(tmp_path / "pc_equal_weights.txt", np.c_[np.ones(400), -2 * LOGL, POINTS])
    np.savetxt(tmp_path / "mn-post_equal_weights.dat", np.c_[POINTS, LOGL])
    (tmp_path / "pc__1.txt").write_text("".join(f"2  {x * x}\t{x}\t{y}\t\n" for x, y in POINTS))  # Monte Python
    for name in ("pc.paramnames", "pc_.paramnames"):
        (tmp_path / name).write_text("a\nb\n")
    for name in ("weighted_post.txt", "pc_equal_weights.txt", "mn-post_equal_weights.dat", "pc__1.txt"):
        assert np.array_equal(read_draws(tmp_path / name).values, POINTS)
    np.testing.assert_allclose(read_draws(tmp_path / "weighted_post.txt").weights, SHARES)


def test_dead_points_are_not_draws(tmp_path):
    np.savetxt(tmp_path / "pc_dead-birth.txt", np.c_[POINTS, LOGL, np.r_[-np.inf, LOGL[:-1]]])
    for source in (tmp_path / "pc_dead-birth.txt", {"x": POINTS, "logl": LOGL}):
        with pytest.raises(dqmc.DqmcError, match="dead points"):
            read_draws(source, columns=[0, 1])


def test_positive_parameters_are_not_taken_for_weights(tmp_path):
    positive = np.random.default_rng(3).gamma(2, size=(200, 4))
    for values in (positive, positive / positive.max(0), positive[np.argsort(positive[:, 0])]):
        np.savetxt(tmp_path / "draws.txt", values)
        assert np.array_equal(read_draws(tmp_path / "draws.txt").values, values)
    assert read_draws(np.c_[positive[:, 0].round() + 1, positive[:, 1:]]).weights is None
    assert read_draws({"weight": VALUES[:, 0], "birth_weight": np.exp(VALUES[:, 1])}).weights is None
    assert read_draws({"a": positive[:, 0], "weight": positive[:, 1]}, columns=["a", "weight"]).weights is None


@pytest.mark.parametrize("shape", [(200, 8, 8), (500, 32, 3), (200, 1, 4, 4)], ids=["images", "emcee", "channels"])
def test_a_stack_is_chains_or_draws_as_the_user_says(shape):
    stack = np.random.default_rng(4).normal(size=shape)
    for source in (stack, list(stack)):
        with pytest.raises(dqmc.DqmcError, match=r"chains=True.*chains=False"):
            read_draws(source)
        assert np.array_equal(read_draws(source, TableOptions(chains=False)).values, stack.reshape(shape[0], -1))
        assert len(read_draws(source, TableOptions(chains=True)).values) == shape[0] * shape[1]


def test_many_long_chains_need_no_option_and_a_few_images_are_not_chains():
    assert read_draws(np.random.default_rng(5).normal(size=(32, 400, 3))).values.shape == (12800, 3)
    with pytest.raises(dqmc.DqmcError, match="chains="):
        read_draws(np.random.default_rng(5).normal(size=(10, 28, 28)))


def test_a_folder_is_called_one(tmp_path):
    with pytest.raises(dqmc.DqmcError, match="it is a folder"):
        read_draws(tmp_path)


def test_a_fit_honours_the_weights():
    draws = RNG.normal(size=4000)
    tilted = dqmc.fit({"x": draws, "w": np.exp(draws)}, weights="w", train_steps=20, width=8)
    assert dqmc.estimate(lambda x: x[:, 0], tilted, n=256).value == pytest.approx(1, abs=0.1)


def test_a_missing_reader_names_its_extra(tmp_path, monkeypatch):
    for module, name, extra in (("pyarrow.parquet", "a.parquet", "parquet"), ("h5netcdf", "a.nc", "netcdf")):
        (tmp_path / name).touch()
        with pytest.raises(dqmc.DqmcError, match="damaged"):
            read_draws(tmp_path / name)
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(dqmc.DqmcError, match=rf"dqmc\[{extra}\]"):
            read_draws(tmp_path / name)


def test_cobayas_derived_parameters_are_left_out(tmp_path):
    chain = np.column_stack([np.ones(60), (VALUES**2).sum(1), VALUES, np.exp(VALUES[:, 0])])
    np.savetxt(tmp_path / "run.1.txt", chain, header="weight minuslogpost a b c scale")
    assert read_draws(tmp_path / "run.1.txt").names == ["a", "b", "c", "scale"]
    sampled = "".join(f"  {name}:\n    prior: {{min: -9, max: 9}}\n" for name in "abc")
    (tmp_path / "run.updated.yaml").write_text(f"params:\n{sampled}  scale:\n    derived: 'lambda a: np.exp(a)'\n")
    assert read_draws(tmp_path / "run.1.txt").names == ["a", "b", "c"]
    assert read_draws(tmp_path / "run.1.txt", columns=["a", "scale"]).names == ["a", "scale"]


def test_log_weights_are_normalized_over_all_files(tmp_path):
    for number, log_weight in enumerate([-900.0, -900 + np.log(3)]):
        FRAME.assign(**{".log_weight": log_weight}).to_csv(tmp_path / f"part{number}.csv", index=False)
    assert read_draws(tmp_path / "part*.csv").weights[:60].sum().item() == pytest.approx(0.25)


def test_a_frames_column_may_be_called_posterior_and_a_wide_vector_is_not_chains():
    assert read_draws(FRAME.rename(columns={NAMES[0]: "posterior"})).values.shape == VALUES.shape
    with pytest.raises(dqmc.DqmcError, match="chains=True"):
        read_draws(wide := {"theta": np.random.default_rng(0).normal(size=(100, 60))})
    assert read_draws(wide, TableOptions(chains=True)).values.shape == (6000, 1)


def test_names_in_the_first_comment(tmp_path):
    np.savetxt(tmp_path / "chain.txt", VALUES, header="\t".join(NAMES) + "\nsampler=emcee\nn_varied=3", delimiter="\t")
    assert read_draws(tmp_path / "chain.txt").names == NAMES


def test_a_header_of_years_and_a_total_are_no_draws(tmp_path):
    path = tmp_path / "draws.csv"
    pandas.DataFrame(VALUES, columns=[2030, 2050, 2100]).to_csv(path, index=False)
    with pytest.raises(dqmc.DqmcError, match="header=True"):
        read_draws(path)
    np.testing.assert_allclose(read_draws(path, TableOptions(header=True)).values, VALUES)
    with pytest.raises(dqmc.DqmcError, match="is the total"):
        read_draws(np.r_[VALUES + 1, [(VALUES + 1).sum(0)]])


def test_parameters_along_the_first_axis_are_not_taken_for_chains():
    by_parameter = (VALUES + np.array([0, 5, 10])).T
    for source in ({"theta": by_parameter}, by_parameter.reshape(3, 30, 2)):
        with pytest.raises(dqmc.DqmcError, match="put the draws first"):
            read_draws(source)
    assert read_draws({"theta": by_parameter}, TableOptions(chains=True)).values.shape == (180, 1)


def test_counters_of_walkers_and_thinned_chains_are_no_parameters():
    assert read_draws(FRAME.assign(iter=COUNTERS["draw"], walker=COUNTERS["chain"])).names == NAMES
    with pytest.raises(dqmc.DqmcError, match="counts the rows"):
        read_draws(np.c_[1000 * np.arange(60), VALUES])


@pytest.mark.parametrize(("name", "column"), [("lognormal_weight", SHARES), ("logratio", LOGL), ("lnprob", LOGL + 99)])
def test_the_name_of_weights_says_whether_they_are_logarithms(name, column):
    np.testing.assert_allclose(read_draws({"x": POINTS, name: column}, TableOptions(weights=name)).weights, SHARES)
    with pytest.raises(dqmc.DqmcError, match="no natural logarithm"):
        read_draws({"x": POINTS, "log10_w": column}, TableOptions(weights="log10_w"))


def test_ordinary_parameters_and_sorted_heavy_tails_are_read(tmp_path):
    names = ["sigma_w", "w", "sd_weight", "log_birth_weight", "step", "step_size"]
    rng = np.random.default_rng(0)
    assert read_draws(dict(zip(names, rng.exponential(size=(6, 500)), strict=True))).names == names
    for draws in np.sort(np.abs(rng.standard_cauchy((100, 200, 1))), axis=1):
        assert len(read_draws(draws).values) == 200
    np.savetxt(tmp_path / "draws.txt", VALUES, header="My posterior samples\nseed = 1")
    assert read_draws(tmp_path / "draws.txt").names is None
