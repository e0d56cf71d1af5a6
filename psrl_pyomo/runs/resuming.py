"""What may not change when a run goes on."""

from pathlib import Path

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.fileio.stored import read_stored, reporting_damage
from psrl_pyomo.planners.registry import why_episodes_are_fixed
from psrl_pyomo.runs import folder as files
from psrl_pyomo.runs.spec import RunSpec, functions_fingerprint

COVERED = {"problem": "problem, or with other code, another baseline or other candidates"}  # By its fingerprint.


def refuse_changes(spec: RunSpec, folder: Path) -> None:
    stored, asked = read_stored(folder / files.SETTINGS), spec.document()
    with reporting_damage(folder / files.SETTINGS):
        if stored["fingerprints"].get("function") == functions_fingerprint(spec.problem, by_bytecode=True):
            del asked["fingerprints"]["function"]
        for settings in (stored, asked):
            settings["learning"].pop("arm_limit", None)  # It bears only on the final policy.
        unchanging = (
            "problem",
            "seed",
            "p",
            "solvers",
            "learning",
            "model",
            "simulate",
            "keep_policies",
            "keep_counts",
        )
        changed = [f"`{key}` {stored[key]}, not {asked[key]}" for key in unchanging if stored[key] != asked[key]]
        others = [key for key, mark in asked["fingerprints"].items() if stored["fingerprints"].get(key) != mark]
        changed += [f"another {COVERED.get(key, key)}" for key in others]
        if changed:
            raise InputError(f"the run was started with {changed[0]}. Resume it as it was, or choose another `out=`.")
        if stored["episodes"] != spec.episodes and (reason := why_episodes_are_fixed(spec.algorithm, spec.settings)):
            raise InputError(
                f"the run was started with K = {stored['episodes']} episodes, and {reason}. "
                "Resume with that K, or start a new run."
            )
        if (done := files.RunFolder(folder).summary["episodes"]) > spec.episodes:
            raise InputError(f"the run has already played {done} episodes. Give `episodes=` of that or more.")
        if stored["versions"] != asked["versions"]:
            logger.warning(f"{folder} was started with other package versions, so later results may differ slightly.")
