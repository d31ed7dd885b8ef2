"""The results as Markdown tables and pictures."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.common import Results

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")


def _seconds(value: float | None) -> str:
    return "-" if value is None else f"{value * 1e3:.3g} ms" if value < 0.1 else f"{value:.3g} s"


def _table(header: list[str], rows: list[list]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _flat(results: Results, stem: str = "") -> list[list[str]]:
    rows = []
    for key, value in results.items() if isinstance(results, dict) else enumerate(results):
        if isinstance(value, dict | list):
            rows += _flat(value, f"{stem}{key} / ")
        else:
            rows.append([f"{stem}{key}", f"{value:.4g}" if isinstance(value, float) else value])
    return rows


def markdown(results: Results) -> str:
    """The comparison with TMB, then every figure."""
    ours, peer = (results.get("side_by_side", {}).get(name, {}) for name in ("sheep", "tmb"))
    labels = {
        "gradient_s": "One value and gradient",
        "fit_s": "Fit, grid check and Hessian, already compiled",
        "first_run_s": "The whole command, first run ever",
        "later_run_s": "The whole command again",
    }
    rows = [
        [
            label,
            _seconds(ours[key]),
            _seconds(peer.get(key)),
            f"{peer[key] / ours[key]:.1f}x" if key in peer else "-",
        ]
        for key, label in labels.items()
        if key in ours
    ]
    parts = ["# Sheep model 1", _table(["What", "mrr_jax", "TMB", "Speed-up"], rows)]
    for name, section in results.items():
        parts += [f"## {name}", _table(["What", "Value"], _flat(section))]
    return "\n\n".join(parts) + "\n"


def _draw(axes, x: str, lines: dict[str, tuple[list[Results], str]], y_label: str = "seconds") -> None:
    for (label, (rows, y)), colour, marker in zip(lines.items(), _COLOURS, "os^D", strict=False):
        rows = [row for row in rows if y in row]
        axes.loglog([row[x] for row in rows], [row[y] for row in rows], marker=marker, color=colour, label=label)
    axes.set(xlabel=x, ylabel=y_label)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False, fontsize=9)


def pictures(results: Results, folder: Path) -> None:
    """Write scaling.png and quadrature.png, if their measurements were made."""
    if "shared" in results.get("animals", {}) and "points" in results.get("shapes", {}):
        figure = Figure((10, 7), layout="constrained")
        first, *others = figure.subplots(2, 2).flat
        shared, hard = results["animals"]["shared"], results["animals"]["hard"]
        prepared = [row | {"prepare_s": row["read_s"] + row["build_s"]} for row in shared]
        lines = {"gradient": (shared, "gradient_s"), "gradient, hard case": (hard, "gradient_s")}
        _draw(
            first,
            "animals",
            lines | {"reading and building": (prepared, "prepare_s"), "fit with Hessian": (shared, "fit_s")},
        )
        for axes, x in zip(others, ("occasions", "points", "coefficients"), strict=True):
            rows = results["shapes"][x]
            _draw(
                axes,
                x,
                {
                    name: (rows, f"{name.lower()}_s")
                    for name in ("gradient", "Hessian")
                    if f"{name.lower()}_s" in rows[0]
                },
            )
            axes.set_xticks([row[x] for row in rows], [str(row[x]) for row in rows])
            axes.set_xticks([], minor=True)
        figure.savefig(folder / "scaling.png", dpi=90)
    if "uniform" in results.get("quadrature", {}):
        figure = Figure((7, 4.5), layout="constrained")
        axes = figure.subplots()
        _draw(
            axes,
            "value_s",
            {name: (rows, "error") for name, rows in results["quadrature"].items()},
            "error in the log-likelihood",
        )
        axes.set_xlabel("seconds for one value, from 16 to 160 points")
        figure.savefig(folder / "quadrature.png", dpi=90)
