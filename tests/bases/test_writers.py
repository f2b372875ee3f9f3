"""What the modelling languages really write, with the lines that the docs give."""

import numpy as np
import pytest

from jaxslr import Model


def best(path):
    """Each writer has: maximise 3 x + 2 n - y, with 1 <= x + n <= 4.5, x - y <= 2, x <= 3, y free, and n whole."""
    answer = Model(base=path).solve()
    assert answer["status"][0] == "optimal"
    return answer["value"][0]


@pytest.mark.parametrize("path", ["plan.lp", "plan.mps"])
def test_pyomo(path):
    pyo = pytest.importorskip("pyomo.environ")
    model = pyo.ConcreteModel()
    model.x = pyo.Var(["New York"], bounds=(0, 3))
    model.n = pyo.Var(within=pyo.NonNegativeIntegers)
    model.y = pyo.Var()
    model.gain = pyo.Objective(expr=3 * model.x["New York"] + 2 * model.n - model.y + 7, sense=pyo.maximize)
    model.both = pyo.Constraint(expr=(1, model.x["New York"] + model.n, 4.5))
    model.cover = pyo.Constraint(expr=model.x["New York"] - model.y <= 2)
    model.write(path, io_options={"symbolic_solver_labels": True})
    assert best(path) == pytest.approx(11 + 7)


@pytest.mark.parametrize("path", ["plan.lp", "plan.mps"])
def test_pulp(path):
    pulp = pytest.importorskip("pulp")
    problem = pulp.LpProblem("plan", pulp.LpMaximize)
    x = problem.add_variable("x", 0, 3)
    n = problem.add_variable("n", 0, cat="Integer")
    y = problem.add_variable("y")
    problem += 3 * x + 2 * n - y
    problem += x + n <= 4.5
    problem += x - y <= 2
    (problem.writeLP if path.endswith("lp") else problem.writeMPS)(path)
    assert best(path) == pytest.approx(11)


@pytest.mark.parametrize("path", ["plan.lp", "plan.mps"])
def test_linopy(path):
    linopy = pytest.importorskip("linopy")
    model = linopy.Model()
    x = model.add_variables(0, 3, coords={"town": ["New York"]}, name="x")
    n = model.add_variables(0, name="n", integer=True)
    y = model.add_variables(name="y")
    model.add_objective(3 * x.sum() + 2 * n - y, sense="max")
    model.add_constraints(x + n <= 4.5, name="both")
    model.add_constraints(x - y <= 2, name="cover")
    model.to_file(path, explicit_coordinate_names=True)
    assert best(path) == pytest.approx(11)


def test_cobrapy_in_memory_and_in_its_files():
    cobra = pytest.importorskip("cobra")
    cell = cobra.Model("cell")
    sugar, energy = (cobra.Metabolite(name, compartment="c") for name in ("glc-D", "atp"))
    equations = {
        "EX_glc(e)": (-10, np.inf, {sugar: -1}),
        "burn": (0, 2, {sugar: -1, energy: 20}),
        "ferment": (0, 1000, {sugar: -1, energy: 2}),
        "grow": (0, 1000, {energy: -8}),
    }
    for name, (lower, upper, amounts) in equations.items():
        reaction = cobra.Reaction(name, lower_bound=lower, upper_bound=upper)
        cell.add_reactions([reaction])
        reaction.add_metabolites(amounts)
    cell.objective = "grow"
    cobra.io.write_sbml_model(cell, "cell.xml")
    cobra.io.save_json_model(cell, "cell.json")
    for base in (cell, "cell.xml", "cell.json"):
        answer = Model(base=base).solve(report="duals")
        assert (answer["value"], answer["EX_glc(e)"], answer["dual[glc-D]"]) == pytest.approx((7, -10, -0.25))

    spare = cell.problem.Variable("spare", lb=1)
    cell.add_cons_vars([spare, cell.problem.Constraint(cell.reactions.ferment.flux_expression + spare, ub=5)])
    assert Model(base=cell).solve()["value"][0] == pytest.approx(cell.slim_optimize()) == 6

    cell.add_cons_vars(cell.problem.Constraint(cell.reactions.burn.forward_variable, ub=1, name="one_way"))
    with pytest.raises(ValueError, match="constraint one_way: it takes the two directions of 'burn' apart"):
        Model(base=cell)
