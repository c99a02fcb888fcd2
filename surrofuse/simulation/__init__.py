"""Simulation for teaching and planning: the paper's cases, your own, and a study runner."""

from surrofuse.simulation.cases import paper_case
from surrofuse.simulation.kidney import synthetic_kidney_study
from surrofuse.simulation.scenario import Scenario
from surrofuse.simulation.specification import Specification
from surrofuse.simulation.study import run_draws, run_study
from surrofuse.simulation.time_to_event import censored_scenario

__all__ = [
    "Scenario",
    "Specification",
    "censored_scenario",
    "paper_case",
    "run_draws",
    "run_study",
    "synthetic_kidney_study",
]
