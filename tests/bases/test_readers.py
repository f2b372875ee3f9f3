"""Made-up files in each format, read as their writers mean them or refused with a place and a cause."""

import gzip
import json
import random
import re
from math import inf
from pathlib import Path

import pytest

from jaxslr import bases
from jaxslr.bases import read_base

FREE_MPS = """* a comment
NAME a small shop
OBJSENSE
    MAX
ROWS
 N profit
 N hours
 L under
 G over
 E up
 E down
 E plain
COLUMNS
 make[a,1] profit 5 hours 2
 make[a,1] under 1D0 over 1 $ a remark
 M1 'MARKER' 'INTORG'
 crates profit -1.5e0 up 1
 picked down 1
 M2 'MARKER' 'INTEND'
 RHS plain 1
 debt plain 1
 loose plain 1
 fixed plain 1
 flag plain 1
 lots plain 1
RHS
 rhs profit 6 under 1d3
 over 2 up 3
 down 4
RANGES
 rng under -10 over 5
 rng up 2 down -2
BOUNDS
 UP bnd make[a,1] 1e30
 LO bnd crates 1
 MI bnd RHS
 UP bnd debt -4
 FR loose
 FX bnd fixed 2.5
 BV bnd flag 1
 LI bnd lots -3
 UI bnd lots -1
ENDATA
"""
FIXED_MPS = """NAME          BLEND
ROWS
 N  COST      $ for each tonne
 G  MIN ZINC
COLUMNS
    ORE  1    COST               2.5   MIN ZINC            .3
    ORE  2    COST                3.
              MIN ZINC            .5   $ the richer one
RHS
              MIN ZINC           12.
BOUNDS
 UP BND 1     ORE  1             20.
 LO           ORE  2              1.
ENDATA
"""
LP = r"""\ a comment
Maximize
 gain: 3 ship[New York,-1] + 2y(a-b) - -1e1 z
   + 4 \ its constant
Subject To
 cap[1]: ship[New York,-1] + y(a-b)
    + y(a-b) + 1 <= 9
 -2 <= z - gen <= 5
 c2: 1 =< z + bin
 empty: 0 >= -1
 bounds: z - 2 * debt = -3
Bounds
 -inf <= z <= 1e30
 gen free
 3 >= y(a-b)
 debt >= -infinity
 bin <= 7
 flag >= 1
Generals
 z
 bin
Binaries
 flag
Semi-Continuous
End
"""
SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="urn:core" xmlns:fbc="urn:fbc" level="3" version="1">
<model id="cell">
<notes><species id="ignored"/></notes>
<listOfSpecies>
<species id="M_food_b" boundaryCondition="true"/>
<species id="M_glc__45__D" boundaryCondition="false"/>
</listOfSpecies>
<listOfParameters>
<parameter id="zero" value="0"/><parameter id="ten" value="10"/><parameter id="open" value="INF"/>
</listOfParameters>
<listOfReactions>
<reaction id="R_eat" reversible="false" fbc:lowerFluxBound="zero" fbc:upperFluxBound="ten">
<listOfReactants><speciesReference species="M_food_b"/></listOfReactants>
<listOfProducts><speciesReference species="M_glc__45__D"/></listOfProducts>
EAT</reaction>
<reaction id="R_grow" reversible="false" fbc:lowerFluxBound="zero" fbc:upperFluxBound="open">
<listOfReactants><speciesReference species="M_glc__45__D" stoichiometry="5"/></listOfReactants>
<listOfProducts><speciesReference species="M_glc__45__D" stoichiometry="1"/></listOfProducts>
GROW</reaction>
</listOfReactions>
<fbc:listOfObjectives fbc:activeObjective="growth">
<fbc:objective fbc:id="appetite" fbc:type="minimize"><fbc:listOfFluxObjectives>
<fbc:fluxObjective fbc:reaction="R_eat" fbc:coefficient="1"/></fbc:listOfFluxObjectives></fbc:objective>
<fbc:objective fbc:id="growth" fbc:type="maximize"><fbc:listOfFluxObjectives>
<fbc:fluxObjective fbc:reaction="R_grow" fbc:coefficient="2"/></fbc:listOfFluxObjectives></fbc:objective>
</fbc:listOfObjectives>
</model>
</sbml>
"""
REACTIONS = [
    {"id": "eat", "metabolites": {"glc-D": 1}, "lower_bound": 0, "upper_bound": 10},
    {"id": "grow", "metabolites": {"glc-D": -4}, "lower_bound": 0, "upper_bound": "inf", "objective_coefficient": 2},
]
JSON = json.dumps({"metabolites": [{"id": "glc-D"}], "reactions": REACTIONS, "genes": []}, indent=1)
CELL = {
    "objective": ("max", {"grow": 2}, 0),
    "rows": {"glc-D": (0, {"eat": 1, "grow": -4}, 0)},
    "bounds": {"eat": (0, 10), "grow": (0, inf)},
    "integers": [],
}
FILES = {"free.mps": FREE_MPS, "fixed.mps": FIXED_MPS, "a.lp": LP, "a.xml": SBML, "a.json": JSON}


def test_free_mps(read, caplog):
    base = read("a.mps", FREE_MPS)
    assert base["objective"] == ("max", {"make[a,1]": 5, "crates": -1.5}, -6)
    assert base["rows"]["hours"] == (-inf, {"make[a,1]": 2}, inf)
    limits = {name: (lower, upper) for name, (lower, _, upper) in base["rows"].items() if name != "hours"}
    assert limits == {"under": (990, 1000), "over": (2, 7), "up": (3, 5), "down": (2, 4), "plain": (0, 0)}
    assert base["bounds"] == {
        **{"make[a,1]": (0, inf), "crates": (1, inf), "picked": (0, 1), "RHS": (-inf, inf), "debt": (-inf, -4)},
        **{"loose": (-inf, inf), "fixed": (2.5, 2.5), "flag": (0, 1), "lots": (-3, -1)},
    }
    assert base["integers"] == ["crates", "picked", "flag", "lots"]
    assert [message.rpartition(": ")[2] for message in caplog.messages] == ["picked", "debt"]


def test_fixed_mps_has_spaces_in_names_and_blank_ones(read):
    assert read("a.mps", FIXED_MPS) == {
        "objective": ("min", {"ORE  1": 2.5, "ORE  2": 3}, 0),
        "rows": {"MIN ZINC": (12, {"ORE  1": 0.3, "ORE  2": 0.5}, inf)},
        "bounds": {"ORE  1": (0, 20), "ORE  2": (1, inf)},
        "integers": [],
    }


def test_lp(read):
    assert read("a.lp", LP) == {
        "objective": ("max", {"ship[New York,-1]": 3, "y(a-b)": 2, "z": 10}, 4),
        "rows": {
            "cap[1]": (-inf, {"ship[New York,-1]": 1, "y(a-b)": 2}, 8),
            "c2_": (-2, {"z": 1, "gen": -1}, 5),
            "c2": (1, {"z": 1, "bin": 1}, inf),
            "empty": (-1, {}, inf),
            "bounds": (-3, {"z": 1, "debt": -2}, -3),
        },
        "bounds": {
            **{"ship[New York,-1]": (0, inf), "y(a-b)": (0, 3), "z": (-inf, inf), "gen": (-inf, inf)},
            **{"bin": (0, 7), "debt": (-inf, inf), "flag": (1, 1)},
        },
        "integers": ["z", "bin", "flag"],
    }


@pytest.mark.parametrize(
    ("tail", "integers", "bounds"),
    [("bin\ngen\n x\nsemi\nend", ["x"], (0, inf)), ("Generals\ngen\nx\nEnd", ["x", "gen"], (0, inf))],
)
def test_a_variable_may_be_called_like_a_section(read, tail, integers, bounds):
    base = read("a.lp", f"{'min' if tail.islower() else 'Minimize'}\n x + gen\nst\n c: x + gen >= 1\n{tail}")
    assert (base["integers"], base["bounds"]["x"]) == (integers, bounds)


def test_only_spaces_part_the_names_that_a_solver_wrote(read, caplog):
    text = "Minimize\n  2 12dgr - north-east\nSubject To\n R0: north-east >= -1\nEnd\n"
    assert read("a.lp", "\\ LP format - for model browsing.\n" + text)["objective"][1] == {"12dgr": 2, "north-east": -1}
    assert "12dgr, north-east" in caplog.text
    assert read("a.lp", text.replace("2 12", "12"))["objective"][1] == {"dgr": 12, "north": -1, "east": -1}


def law(**values):
    listed = "".join(f'<parameter id="{name}" value="{value}"/>' for name, value in values.items())
    return f"<kineticLaw><math/><listOfParameters>{listed}</listOfParameters></kineticLaw>"


def test_the_three_forms_of_sbml_and_json_give_one_network(read):
    with_second_objective = CELL | {"rows": CELL["rows"] | {"appetite": (-inf, {"eat": 1}, inf)}}
    assert read("a.xml", SBML) == with_second_objective

    unbounded = re.sub(r' fbc:\w+FluxBound="\w+"', "", SBML)
    bound = '<fbc:fluxBound fbc:reaction="R_eat" fbc:operation="lessEqual" fbc:value="{}"/>'
    listed = f"<fbc:listOfFluxBounds>{bound.format(10)}{bound.format(12)}</fbc:listOfFluxBounds></model>"
    assert read("a.sbml", unbounded.replace("</model>", listed)) == with_second_objective

    old = re.sub(r"(?s)<fbc:listOfObjectives.*</fbc:listOfObjectives>", "", unbounded)
    old = old.replace("EAT", law(LOWER_BOUND=0, UPPER_BOUND=10)).replace("GROW", law(OBJECTIVE_COEFFICIENT=2))
    assert read("a.xml", old) == CELL
    assert read("a.json", JSON) == CELL


@pytest.mark.parametrize(
    ("name", "old", "new", "note"),
    [
        ("free.mps", " down 4", " down 4\n other down 9", "only the first set in RHS is read, and so not: other"),
        ("free.mps", " down 4", " down 4 hours 9", "its value in RHS is unused: hours"),
        ("free.mps", " debt plain 1", " debt plain 1 plain 1", "read as the sum: debt in plain"),
        ("free.mps", " FR loose", " FR loose\n LO bnd crates 2", "the later one holds: crates"),
        ("free.mps", "ENDATA", "ENDATA\nBOUNDS\n UP bnd debt 1", "after ENDATA is not read"),
        ("a.lp", "bin <= 7", "bin <= -7", "the lower one is still 0, as most solvers read it: bin"),
        ("a.lp", "bin <= 7", "bni <= 7", "in no row, nor in the objective: bni"),
        ("a.lp", "empty:", "c2:", "gets its number after it: c2_4"),
        ("a.xml", ' fbc:upperFluxBound="ten"', "", "a missing flux bound is read as infinite"),
        ("a.xml", "</model>", "<listOfEvents><event/></listOfEvents></model>", "not read: listOfEvents"),
        ("a.json", '"upper_bound": 10', '"name": "x"', "1000 above, as cobrapy does: eat"),
    ],
)
def test_what_tools_disagree_on_or_has_no_effect_gets_a_note(read, caplog, name, old, new, note):
    read(name, FILES[name].replace(old, new))
    assert note in caplog.text


ENTITY = '<!DOCTYPE sbml [<!ENTITY secret SYSTEM "a.xml">]>\n<sbml'
RULE = '<listOfRules><assignmentRule variable="ten"/></listOfRules></model>'


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("free.mps", "crates profit", "crates profitt", "line 17: unknown row 'profitt'; did you mean 'profit'?"),
        ("free.mps", "crates 1", "crate 1", "line 35: unknown column 'crate'; did you mean 'crates'?"),
        ("free.mps", "-1.5e0", "1,5", "line 17: '1,5' is not a number"),
        ("free.mps", "-1.5e0", "nan", "line 17: 'nan' is not a number"),
        ("free.mps", "-1.5e0", "1e999", "line 17: the coefficient '1e999' is not finite"),
        ("free.mps", " E plain", " E up", "line 12: two rows are called 'up'"),
        ("free.mps", " down 4", " down 4 up 5", "line 29: the row 'up' has two different values in RHS"),
        ("free.mps", "RANGES", "RANGE", "line 30: unknown section 'RANGE'; did you mean 'RANGES'?"),
        ("free.mps", "ENDATA", "", "line 42: the file ends without ENDATA"),
        ("free.mps", " FX", " SC", "line 39: it has semi-continuous variables"),
        ("free.mps", "ENDATA", "QUADOBJ\n debt debt 1\nENDATA", "line 43: it has quadratic terms"),
        ("free.mps", "ENDATA", "ENDATA\nNAME q\nQSECTION profit", "line 45: it has quadratic terms"),
        ("free.mps", "ENDATA", "SOS\nENDATA", "line 43: it has SOS"),
        ("free.mps", "ENDATA", "INDICATORS\nENDATA", "line 43: it has indicator"),
        ("fixed.mps", " LO           ", " LO ", "fixed columns, which line 13 does not keep"),
        ("a.lp", "<= 9", "<= 9 + z", "line 7: expected a new line"),
        ("a.lp", "<= 9", "<= z", "line 7: expected a number, but found 'z'"),
        ("a.lp", "z + bin", "z bin", "line 9: expected a new line"),
        ("a.lp", "gen <= 5", "gen >= 5", "line 8: a range has <= on both sides"),
        ("a.lp", "bin <= 7", "2 bin <= 7", "line 17: a bound is on one variable"),
        ("a.lp", "End", "", "the file ends without End"),
        ("a.lp", "+ 4", "+ [ z ^ 2 ] / 2", "line 4: it has quadratic terms"),
        ("a.lp", "2 * debt", "z * debt", "line 11: it has quadratic terms"),
        ("a.lp", "empty:", "empty: flag = 1 -> z >= 1\n", "line 10: it has indicator"),
        ("a.lp", "empty: 0 >= -1", "s: S1:: z:1 bin:2", "line 10: it has SOS"),
        ("a.lp", "End", "z\nEnd", "line 25: it has semi-continuous"),
        ("a.lp", "Maximize", "Maximize multi-objectives", "line 2: it has several objectives"),
        ("a.lp", "\\ a comment", "/* objective */", "lp_solve's format"),
        ("a.xml", "<sbml", ENTITY, "line 2: SBML has no DOCTYPE"),
        ("a.xml", "</listOfSpecies>", "", "line 28, column 3: not valid XML: mismatched tag"),
        ("a.xml", '"M_food_b"/>', '"M_fod_b"/>', "line 14: in <speciesReference>, unknown species 'M_fod_b'"),
        ("a.xml", 'Bound="ten"', 'Bound="tne"', "line 13: in <reaction R_eat>, unknown parameter 'tne'"),
        ("a.xml", "</model>", RULE, "the bound 'ten' comes from a formula"),
        ("a.xml", "FluxBound", "Other", "no reaction has flux bounds"),
        ("a.xml", 'Objective="growth"', 'Objective="g"', "the active objective 'g'"),
        ("a.xml", 'fbc:coefficient="2"', 'fbc:variableType="quadratic"', "line 26: in <fluxObjective>, it has quadr"),
        ("a.json", '"glc-D": 1', '"glc": 1', "reaction 1, eat: unknown metabolite 'glc'"),
        ("a.json", '"inf"', "null", "reaction 2, grow: 'None' is not a number"),
        ("a.json", '"grow"', '"eat"', "two variables are called 'eat'"),
    ],
)
def test_a_broken_file_gets_its_place_and_cause(read, name, old, new, message):
    with pytest.raises(ValueError, match=f"^{name}: .*{re.escape(message)}"):
        read(name, FILES[name].replace(old, new))


@pytest.mark.parametrize("name", FILES)
def test_encodings_line_ends_and_gzip_change_nothing(name):
    Path(name).write_text(FILES[name])
    expected = read_base(Path(name))
    windows = FILES[name].replace("\n", "\r\n")
    packed = Path(f"{name}.GZ")
    for content in (
        gzip.compress(windows.encode("utf-16")),
        gzip.compress(windows.encode("utf-8-sig")),
        windows.encode(),
    ):
        packed.write_bytes(content)
        base = read_base(packed)
        assert base.columns == expected.columns and (base.matrix.toarray() == expected.matrix.toarray()).all()


def test_the_size_is_limited_after_unzipping_too(monkeypatch):
    packed = gzip.compress(LP.encode() + b" " * 10_000)
    Path("cut.lp.gz").write_bytes(packed[:-20])
    with pytest.raises(ValueError, match="not a readable gzip file"):
        read_base(Path("cut.lp.gz"))
    monkeypatch.setattr(bases, "MOST_BYTES", 5000)
    Path("a.lp.gz").write_bytes(packed)
    with pytest.raises(ValueError, match="unzipped, it is over the limit of 5,000 bytes"):
        read_base(Path("a.lp.gz"))


STRAYS = [
    "",
    " ",
    "\n",
    "-",
    "1e999",
    "nan",
    "inf",
    "'",
    '"',
    "<",
    "=",
    ":",
    "[",
    "]",
    "{",
    "}",
    "$",
    "é",
    "\0",
    "null",
]


@pytest.mark.parametrize("name", FILES)
def test_a_mutated_file_is_read_or_refused_in_one_line(read, name):
    rng = random.Random(name)
    words = re.findall(r"\w+|\W", FILES[name])
    refusals = 0
    for _ in range(400):
        mutated = words.copy()
        for place in rng.sample(range(len(words)), rng.randint(1, 2)):
            mutated[place] = rng.choice(rng.choice([STRAYS, words]))
        try:
            base = read(name, "".join(mutated))
        except ValueError as error:
            refusals += 1
            assert re.fullmatch(rf"{name}: (line \d+|reaction \d+|metabolite \d+|the outermost|.* twice).*", str(error))
        else:
            assert all(abs(value) < inf for _, terms, _ in base["rows"].values() for value in terms.values())
    assert 100 < refusals < 400


@pytest.mark.parametrize("name", FILES)
def test_a_file_that_is_cut_short_is_refused(read, name):
    text = FILES[name].rstrip()
    for length in range(0, len(text), 3):
        with pytest.raises(ValueError, match=r"line \d+"):
            read(name, text[:length])
