"""What the evidence adds to a fit, and what a fit without one gas saves."""

import json

from bench import row


@row("{share:.0%} more time, for ln Z to {error:.2f}; without water, {warm:,} gradients for {cold:,} afresh")
def evidence(bench):
    config, store = bench.real_data() / "luhman16a/case1.toml", bench.empty("evidence")
    brief = ["--set", "atmosphere.layers=20"] * bench.small

    def fit(out, *more):
        bench.command(store, "retrieve", config, "--out", out, *brief, *more)
        return json.loads((out / "summary.json").read_text())

    bench.command(store, "prepare", config, *brief)
    runs = bench.empty("evidence-results")
    cold = fit(runs / "cold", "--without", "H2O")
    full = fit(runs / "full")
    warm = fit(runs / "warm", "--without", "H2O")
    own = full["evidence"]["seconds"]
    figures = {"share": own / (full["timings"]["total"] - own), "error": full["log_evidence"]["error"]}
    return figures | {"cold": cold["gradient_evaluations"], "warm": warm["gradient_evaluations"]}
