"""A program written against the first release, which every later one must run unchanged."""

import ncv_torch
from ncv_torch import estimate, train

FIRST = {
    "Estimate", "Lattice", "Report", "Result", "Run", "UserError", "draw", "exact_values", "fit",
    "format_report", "load_report", "load_run", "make_lattice", "measure", "merge", "save_csv",
    "save_plot", "save_report",
}  # fmt: skip


def test_every_public_name_of_the_first_release(tmp_path):
    assert set(ncv_torch.__all__) >= FIRST
    assert ncv_torch.__version__
    magnet = ncv_torch.Lattice("mine", 3, ((0, 1), (1, 2), (2, 0)), (1.0, 1.0, 0.5))
    assert ncv_torch.make_lattice("square:3x3", 0.5, False).sites == 9
    run = ncv_torch.fit(lattice=magnet, beta=3, model="loop", steps=5, seed=1, out=tmp_path / "run")
    assert isinstance(run, ncv_torch.Run)
    assert ncv_torch.load_run(run.path).steps == 5
    assert (run.lattice, run.model, run.betas, run.seed) == (magnet, "loop", (3.0,), 1)
    assert run.finished
    assert run.validation_gain > 1

    wanted = ["specific_heat", "susceptibility", "correlation", "structure_factor"]
    paths = [tmp_path / f"{seed}.json" for seed in (1, 2)]
    for seed, path in enumerate(paths):
        report = ncv_torch.measure(run, temperature=0.5, samples=2e3, observables=wanted, seed=seed)
        ncv_torch.save_report(report, path)
    [result] = ncv_torch.load_report(path).results
    assert isinstance(result, ncv_torch.Result)
    assert (result.beta, result.samples) == (2, 2000)
    assert set(result.net_gain) == {"sign", "energy"}
    assert isinstance(result.warnings, list)
    assert result.correlation[0].sites == (0, 1)
    assert result.structure_factor[0].q == (0,)
    energy = result["energy"]
    exact = ncv_torch.exact_values(magnet, 2, True)
    assert isinstance(energy, ncv_torch.Estimate)
    assert energy.exact == exact.energy
    assert abs(energy.deviation) < 4
    assert energy.variance_reduction > 1
    assert abs(energy.raw_mean - energy.mean) < 4 * energy.raw_error > 4 * energy.error
    assert exact.correlation.shape == (3, 3)
    assert 0 < exact.sign < exact.order_sign

    merged = ncv_torch.merge(*paths)
    assert (merged.seed, merged.model, merged.results[0].samples) == (None, "loop", 4000)
    rebuilt = ncv_torch.Report(merged.lattice, merged.model, 7, merged.results)
    assert "seed 7" in ncv_torch.format_report(rebuilt)
    assert ncv_torch.draw(rebuilt).axes
    ncv_torch.save_csv(rebuilt, tmp_path / "a.csv")
    ncv_torch.save_plot(rebuilt, tmp_path / "a.png")
    assert (tmp_path / "a.csv").read_text().startswith("lattice,model,beta,temperature,samples,")
    for save, name in (("save_report", "a.json"), ("save_csv", "a.csv"), ("save_plot", "a.png")):
        getattr(ncv_torch, save)(rebuilt, path := tmp_path / save / "new" / name)
        assert path.stat().st_size > 100
    assert issubclass(ncv_torch.UserError, ValueError)
    assert estimate.main(["--merge", *map(str, paths)]) == 0
    assert train.main([]) == 2
