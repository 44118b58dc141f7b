"""The text that `ddpc-gym list` prints: tables of the built-in scenarios and agents.

A scenario is a simulated plant with a control task, and an agent is a control method. The tables
give the names that `--scenario` and `--agent` accept in the benchmark commands.
"""

from evaluation.benchmark.learning.learners import DESCRIPTIONS
from evaluation.benchmark.ranking.tables import Cell, Table, table_as_text
from evaluation.benchmark.running.entrants import BUILT_IN, POLICIES, has_policy
from evaluation.benchmark.scenarios import SCENARIOS, get_scenario


def listing() -> str:
    """Return the tables of scenarios and of agents, as plain text."""
    header = ["scenario", "environment", "in x out", "noise", "samples", "shipped policies"]
    tables = [
        Table("Scenarios", header, [_scenario_row(name) for name in SCENARIOS]),
        Table("Agents", ["agent", "class", "method"], [_agent_row(name) for name in BUILT_IN]),
        Table(
            "Agents of `ddpc-gym learn`, which see only the reward",
            ["agent", "actions", "method"],
            [[Cell(text) for text in (name, *texts)] for name, texts in DESCRIPTIONS.items()],
        ),
    ]
    return "\n\n".join(table_as_text(table, table.title) for table in tables)


def _scenario_row(name: str) -> list[Cell]:
    scenario = get_scenario(name)
    setup = scenario.setup
    texts = [
        name,
        str(scenario.env_id) + " (plant changes)" * bool(setup.plant_changes),
        f"{setup.task.inputs} x {setup.task.outputs}",
        f"{setup.noise_std.max():g}",
        str(scenario.given_samples),
        ", ".join(policy for policy in POLICIES if has_policy(policy, scenario)) or "none",
    ]
    return [Cell(text) for text in texts]


def _agent_row(name: str) -> list[Cell]:
    """Return an agent's row. Its method is its docstring's first line, up to any colon."""
    if name in POLICIES:
        return [Cell(name), Cell("Policy"), Cell(f"A network trained with {name.upper()}")]
    summary = (BUILT_IN[name].__doc__ or "").partition("\n")[0].partition(":")[0]
    return [Cell(name), Cell(BUILT_IN[name].__name__), Cell(summary.replace("`", ""))]
