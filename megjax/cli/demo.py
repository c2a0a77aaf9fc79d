"""The demo: the main job on simulated data."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import megjax
from megjax.cli.common import AsJson, Overwrite, example, show

app = typer.Typer()

_TEXT = """\
These data are simulated, and are no one's recordings.

Validation accuracy {accuracy:.2f}, where the largest class gives {chance:.2f}

            Planted     Found
Time        {planted[time]:<5.3f} s     {found[time]:.3f} s
Frequency   {planted[frequency]:<4.1f} Hz     {found[frequency]:.1f} Hz
Place       right back  {found[channel]}, which {verdict}

Open {report}"""


@app.command(epilog=example("megjax demo --out demo"))
def demo(
    out: Annotated[Path | None, typer.Option(help="A new folder, megjax-demo by default.")] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Simulate MEG, train a group WaveNet, and find the planted effect again."""
    from megjax import files, outputs

    usual = Path("megjax-demo")
    place = out or (usual if overwrite else files.next_free(usual))
    with outputs.claim(
        place, outputs.folder_of("demo results"), overwrite=overwrite
    ).building() as folder:
        facts = _run_demo(folder)
    facts["report"] = outputs.final_place(facts["report"])
    is_found = facts["found"]["channel"] in facts["planted"]["channels"]
    verdict = "lies over it" if is_found else "lies elsewhere"
    show(facts, as_json, lambda _: _TEXT.format(**facts, verdict=verdict))


def _run_demo(folder: Path) -> dict[str, Any]:
    from megjax.interpret.saving import write_table_and_figure

    _say("Simulating 6 subjects' Neuromag data")
    store = megjax.simulate(folder / "simulated.zarr")
    _say("Training a group WaveNet")
    run = megjax.train(store, "wavenet-aligned", folder / "run")
    found: dict[str, Any] = {}
    for over in ("time", "sensors", "frequency"):
        _say(f"Mapping importance over {over}")
        result = megjax.importance(run, over, n_permutations=5)
        write_table_and_figure(result.to_frame(), result.plot, folder / over)
        found |= result.peak
    _say("Writing the report")
    scores = run.metrics["validation"]
    return {
        "simulated": True,
        "accuracy": scores["accuracy"],
        "chance": scores["majority_rate"],
        "planted": store.planted or {},
        "found": found,
        "report": megjax.write_report(run, folder / "report.html"),
    }


def _say(step: str) -> None:
    print(f"{step}...", file=sys.stderr)
