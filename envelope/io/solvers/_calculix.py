"""CalculiX results, and what the deck beside them shows of them.

Every table here comes from ``python -m experiments solver-decks``, which runs a cantilever in each
type of element, section, output request and kind of step, and compares it with its closed form.
Whatever the tables do not hold gets a warning.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from envelope.elements._criteria import as_tensors, von_mises
from envelope.io.solvers._deck import LOADS, NUMBER_WIDTH, ROTATIONS, Card, Deck, number
from envelope.io.solvers._frd import LAST_SOLID, LAST_SURFACE, LINEAR, Frd
from envelope.io.solvers._results import UNIFORM, Results, SolverFile, not_static
from surrogates.base._typing import BoolArray, FloatArray, IntArray

_PLANE = ("CPS", "CPE", "CAX")
# These read at most 5% low, even with one long element through the depth.
VERIFIED = {
    *("C3D8I", "C3D10", "C3D10T", "C3D15", "C3D20", "C3D20R", "S4", "S6", "S8", "S8R"),
    *("B21", "B31", "B32", "B32R", "T2D2", "T3D2", "RECT", "PIPE", "BOX"),
    *(family + nodes for family in _PLANE for nodes in ("6", "8", "8R")),
}
# These read low in bending, by less as the mesh is refined.
COARSE = {
    *("C3D4", "C3D6", "C3D8", "C3D8R", "S3"),
    *(family + nodes for family in (*_PLANE, "M3D") for nodes in ("3", "4", "4R")),
}
# These read low on any mesh.
REFUSED = {
    "S4R": "has one integration point, so its stresses hold no bending. Use S4 or S8R.",
    "B31R": "has one integration point, so its stresses hold no bending. Use B31 or B32R.",
    "CIRC": "section reads low in bending, even on a fine mesh. Use SECTION=PIPE, or solids.",
    "M3D8R": "loses nearly all of its bending in its plane. Use S8R or CPS8R.",
    "U1": "writes section forces in place of stresses. Use B32R.",
}
_WITHOUT_STRESS = {"MASS", "DCOUP3D", "SPRING1", "SPRING2", "SPRINGA", "DASHPOTA"}

# Keywords that are verified, or that have no bearing on a linear static stress.
_KEYWORDS = """
    *HEADING *NODE *ELEMENT *NSET *ELSET *SURFACE *MATERIAL *ELASTIC *DENSITY *EXPANSION
    *CONDUCTIVITY *SPECIFICHEAT *DAMPING *PHYSICALCONSTANTS *INITIALCONDITIONS *ORIENTATION
    *SOLIDSECTION *SHELLSECTION *MEMBRANESECTION *BEAMSECTION *BEAMGENERALSECTION *NODALTHICKNESS
    *SPRING *MASS *TRANSFORM *EQUATION *TIE *RIGIDBODY *COUPLING *KINEMATIC *DISTRIBUTING
    *AMPLITUDE *STEP *STATIC *FREQUENCY *CONTROLS *ENDSTEP *BOUNDARY *CLOAD *DLOAD *DSLOAD
    *TEMPERATURE *OUTPUT *NODEFILE *ELFILE *NODEPRINT *ELPRINT *SECTIONPRINT *INCLUDE
""".split()  # noqa: SIM905
# Where an option changes what a keyword means, those that are verified.
_OPTIONS = dict.fromkeys(LOADS, "OP=.*") | {
    "*ELASTIC": "TYPE=ISO.*",
    "*INITIALCONDITIONS": "TYPE=TEMPERATURE",
    "*TIE": "(?!CYCLIC|MULTISTAGE).*",
    "*SPRING": "(?!NONLINEAR).*",
}
_NONLINEAR = """
    *CONTACTPAIR *GAP *PLASTIC *DEFORMATIONPLASTICITY *CREEP *HYPERELASTIC *HYPERFOAM *USERMATERIAL
""".split()  # noqa: SIM905
_SECTIONS = [keyword for keyword in _KEYWORDS if re.fullmatch(r"\*[A-Z]+SECTION", keyword)]
_AS_SOLIDS = (
    "With OUTPUT=3D and no SECTION FORCES, shells and beams are written as solids and read."
)
_SHEAR = 1e-3  # of a case's highest stress; less is noise
# A rectangular beam's shear reads 17% low in torsion. Below this share of the highest stress, that
# lowers the von Mises stress by under 2%.
_TORSION = 0.3
# An element is long if it spans this share of the model. Six along a cantilever read 8 to 16% low.
_LONG = 0.15


def read_frd(file: SolverFile) -> Results:
    """Read the stresses of every step, and verify them from the deck of the same name."""
    deck, results = Deck(file.path), Results(file)
    frd = Frd(file, with_solids=bool(deck.elements))
    _refuse_iterations(file, len(frd.cases))
    if not frd.cases or not all(len(case.locations) for case in frd.cases.values()):
        return results
    is_whole = _check_deck(results, deck, frd)
    _check_analysis(results, deck, is_whole)
    _check_steps(results, deck, list(frd.cases))
    _check_numbers(results, deck)
    _check_elements(results, deck, frd, is_whole)
    is_read = _elements_read(results, deck, frd, is_whole)
    _check_output(results, deck, frd, is_whole)
    if is_whole and not _is_exact_in_bending(deck):
        _check_mesh(results, deck, frd)

    results.deck = deck.text or None
    for step, case in frd.cases.items():
        if not is_read.all():
            rows = case.locations.isin(frd.mesh.node[is_read])
            case = case._replace(locations=case.locations[rows], stresses=case.stresses[rows])
        if not results.cases:
            sets = dict(_sets(deck, frd, case.locations))
            case = case._replace(coordinates=frd.places(case.locations), sets=sets)
        if step <= len(deck.steps):
            case = case._replace(loading=deck.steps[step - 1].loading)
        if not is_whole:
            case = case._replace(step=(str(file.path), str(step)))
        results.cases.append(case)
    return results


def _sets(deck: Deck, frd: Frd, nodes: pd.Index) -> Iterator[tuple[str, IntArray]]:
    """The rows of each set. Shells and beams have new nodes, so only their element sets show."""
    for name in {**deck.node_sets, **deck.element_sets}:
        of_elements = frd.mesh.node[np.isin(frd.mesh.element, deck.element_sets.get(name, []))]
        rows = np.flatnonzero(nodes.isin(of_elements) | nodes.isin(deck.node_sets.get(name, [])))
        if len(rows):
            yield name, rows


def _check_deck(results: Results, deck: Deck, frd: Frd) -> bool:
    """Return whether the whole deck is there, and has the steps and elements of the results."""
    in_deck, written = deck.of_types(deck.elements), deck.of_types(VERIFIED | COARSE)
    # The file gives each ply of a composite shell a new number.
    same_elements = _has_plies(deck) or (
        np.isin(frd.mesh.element, in_deck).all() and np.isin(written, frd.mesh.element).all()
    )
    name = frd.file.path.name
    if deck.missing:
        problem = f"{deck.missing[0]} cannot be read"
    elif not (in_deck and same_elements and max(frd.cases) <= len(deck.steps)):
        problem = f"{deck.path.name} has other elements or steps, so it is of another run"
    else:
        results.passed("solver_deck", "The deck has the elements and steps of the results.")
        return True
    results.warn(
        "solver_deck",
        f"The elements, output requests and steps of {name} are not verified, as {problem}. Some "
        "of them make CalculiX write a stress that is far too low.",
        "Keep the deck that was run beside the .frd, under the same name, with its includes.",
    )
    return False


def _check_analysis(results: Results, deck: Deck, is_whole: bool) -> None:
    nonlinear = [card.keyword for card in deck.named(*_NONLINEAR)]
    nonlinear += ["NLGEOM" for step in deck.steps if step.options.get("NLGEOM", "NO")[:2] != "NO"]
    if nonlinear:
        detail = f"{deck.path.name} is nonlinear, with {nonlinear[0]}, so its cases do not add up."
        results.refuse("linear_analysis", detail, LINEAR)
    if unverified := dict.fromkeys(_unverified(deck)):
        results.warn(
            "linear_analysis",
            f"{deck.path.name} has {' and '.join(unverified)}, which is not "
            "verified to give stresses that can be scaled, added and compared with one strength.",
            "Leave it out if you can. Otherwise add a combined case, and check one stress by hand.",
        )
    elif is_whole:
        results.passed("linear_analysis", "The deck is linear and static, in every keyword.")


def _unverified(deck: Deck) -> Iterator[str]:
    """The keywords that are not verified, at all or as the deck uses them."""
    has_temperatures = bool(deck.named("*TEMPERATURE"))
    for keyword, options, data in deck.cards:
        if keyword not in _KEYWORDS:
            yield keyword
        for option in (f"{key}={value}".rstrip("=") for key, value in options.items()):
            if not re.fullmatch(_OPTIONS.get(keyword, ".*"), option):
                yield f"{keyword}, {option}"
        if keyword in ("*ELASTIC", "*EXPANSION") and has_temperatures and len(data.split()) > 1:
            yield f"{keyword} by temperature"
        if keyword == "*RIGIDBODY" and not deck.rotating.isdisjoint(
            deck.node_sets.get(options.get("NSET", ""), ())
        ):
            yield "*RIGID BODY on shells or beams (it acts as a hinge along an edge)"
        if keyword == "*TIE" and deck.of_types(k for k in VERIFIED | COARSE if k[:3] != "C3D"):
            yield "*TIE beside elements that are not solids (it can leave them loose)"
    held = {entry.place for step in deck.steps for entry in step.loading.supports}
    if any(
        card.keyword == "*DISTRIBUTING" for node, card in deck.couplings.items() if node in held
    ):
        yield "*BOUNDARY on a distributing coupling"


def _refuse_iterations(file: SolverFile, n_cases: int) -> None:
    """A nonlinear step of one increment leaves no mark in the .frd, but does in the run's .sta."""
    try:
        status = file.path.with_suffix(".sta").read_text("ascii", "replace")
    except OSError:
        return
    attempts = re.findall(r"^ *(\d+) +\d+ +\d+U? +(\d+) ", status, re.MULTILINE)
    if len({step for step, _ in attempts}) < n_cases:
        return  # it is of another run
    for step, iterations in attempts:
        if int(iterations) > 1:
            found = f"nonlinear ({file.path.stem}.sta shows {iterations} iterations)"
            raise not_static(f"{file.path}, step {step}", found, LINEAR)


def _check_steps(results: Results, deck: Deck, with_stresses: list[int]) -> None:
    """Refuse the steps in which CalculiX does not apply what the deck asks for."""
    holds_rotations = False
    take_moments = deck.rotating | {
        node
        for node, card in deck.couplings.items()
        if card.keyword == "*KINEMATIC" or re.search("[456]", card.data)
    }
    for count, step in enumerate(deck.steps[: max(with_stresses)], 1):
        where, loads = f"In {deck.path.name}, step {count}", step.loading.loads
        if step.renews_supports and holds_rotations:
            results.refuse(
                "separate_cases",
                f"{where} has *BOUNDARY, OP=NEW after a step that held rotations of shells or "
                "beams. CalculiX then solves another structure, and a stress can be many times "
                "too low.",
                "Give the supports once, above the first step, or run each load as a job of its "
                "own, as envelope run does.",
            )
        holds_rotations |= any(
            entry.label in ROTATIONS and entry.place in deck.rotating
            for entry in step.loading.supports
        )
        if count not in with_stresses:
            continue
        if "PERTURBATION" in step.options and any(
            entry.keyword in ("*TEMPERATURE", "*BOUNDARY") for entry in loads
        ):
            results.refuse(
                "linear_analysis",
                f"{where} has a temperature or a displacement in a PERTURBATION step, whose "
                "stresses CalculiX does not give rightly.",
                "Leave out PERTURBATION.",
            )
        moments = {e.place for e in loads if e.keyword == "*CLOAD" and e.label in ROTATIONS}
        if deck.elements and (lost := moments - take_moments):
            results.warn(
                "linear_analysis",
                f"{where} has a moment at node {lost.pop()}, which has no rotations, so CalculiX "
                "leaves the moment out.",
                "Apply it as a force on the ROT NODE of a *RIGID BODY.",
            )


def _check_numbers(results: Results, deck: Deck) -> None:
    """CalculiX cuts a long number short, and so may lose its exponent."""
    for card in deck.cards:
        for cell in re.findall(r"[,\n]([-+]?[.\d]{15,}+[ED][-+]?\d+)", card.data):
            if not np.isclose(number(cell), number(cell, len(cell)), atol=0):
                note = results.refuse if card.keyword in LOADS else results.warn
                detail = (
                    f"{deck.path.name} has {cell} under {card.keyword}. CalculiX reads only its "
                    f"first {NUMBER_WIDTH} characters, and so takes it for {number(cell):g}."
                )
                note("linear_analysis", detail, "Write numbers with fewer digits.")
                break


def _check_elements(results: Results, deck: Deck, frd: Frd, is_whole: bool) -> None:
    beams = deck.named("*BEAMSECTION", "*BEAMGENERALSECTION")
    types = deck.elements.keys() - _WITHOUT_STRESS | {c.options.get("SECTION", "") for c in beams}
    if not is_whole and _has_shear_without_bending(frd):
        types.add("S4R")
    for name in sorted(types & REFUSED.keys()):
        results.leave_out(name, advice=f"CalculiX's {name} {REFUSED[name]}")
    if coarse := sorted(types & COARSE):
        results.warn(
            "one_point_elements",
            f"{frd.file.path.name} comes from {', '.join(coarse)} elements, which read low in "
            "bending. With n of them through a wall, 1/n of its bending stress is missed, or more. "
            "A cantilever two elements deep reads 40 to 80% low.",
            "Use quadratic elements, C3D8I or S4, or show that a finer mesh gives the same stress.",
        )
    if unverified := sorted(types - VERIFIED - COARSE - REFUSED.keys()):
        results.warn(
            "element_types",
            f"{frd.file.path.name} comes from {', '.join(unverified)}, whose stresses are not "
            "verified against a closed form.",
            "Use a type that is, or check one stress by hand.",
        )
    rectangular = deck.of_sections(card for card in beams if "RECT" in card.options.values())
    if _is_twisted(frd, rectangular):
        results.warn(
            "element_types",
            f"{frd.file.path.name} has rectangular beams in torsion, whose shear CalculiX gives "
            "about 17% too low.",
            "Model those beams with solids, or check their torsion by hand.",
        )
    if is_whole and not coarse and (verified := sorted(types & VERIFIED)):
        detail = f"{', '.join(verified)}: verified against the closed form of a cantilever."
        results.passed("element_types", detail)


def _has_plies(deck: Deck) -> bool:
    return any("COMPOSITE" in card.options for card in deck.named("*SHELLSECTION"))


def _is_twisted(frd: Frd, beams: list[int]) -> bool:
    """Whether the shear at the corners of one of these beams runs around its axis."""
    rows = np.flatnonzero(np.isin(frd.mesh.element, beams) & (frd.mesh.shape <= LAST_SOLID))
    if not len(rows):
        return False
    firsts = rows[np.unique(frd.mesh.element[rows], return_index=True)[1]]
    corners = frd.mesh.node[firsts[:, None] + np.arange(8)].ravel()
    places = frd.places(corners).reshape(-1, 8, 3)
    axes = _unit(places[:, [1]] - places[:, [0]])  # a brick's first edge lies along the beam
    around = _unit(np.cross(axes, places - places.mean(axis=1, keepdims=True)))
    for case in frd.cases.values():
        stresses = pd.DataFrame(case.stresses, case.locations).reindex(corners, fill_value=0.0)
        tensors = as_tensors(stresses.to_numpy()).reshape(-1, 8, 3, 3)
        shear = np.einsum("eni,enij,enj->e", around, tensors, axes) / 8
        if np.sqrt(3) * np.abs(shear).max() > _TORSION * von_mises(case.stresses).max():
            return True
    return False


def _unit(vectors: FloatArray) -> FloatArray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-300)


def _has_shear_without_bending(frd: Frd) -> bool:
    """Whether a shell carries transverse shear with the same stress on both faces, in every case.

    Equilibrium rules that out, so the shell is an S4R. CalculiX numbers the two faces of a shell's
    node two apart.
    """
    if not all(np.array_equal(case.locations, frd.nodes) for case in frd.cases.values()):
        return False
    rows = np.flatnonzero(np.diff(frd.nodes) == 2)
    for case in frd.cases.values():
        rows = rows[(case.stresses[rows] == case.stresses[rows + 1]).all(axis=1)]
    rows = rows[~np.isin(rows, [rows - 1, rows + 1])]  # three alike are a uniform solid
    normals = _unit(frd.coordinates[rows + 1] - frd.coordinates[rows])
    for case in frd.cases.values() if len(rows) else ():
        tensors = as_tensors(case.stresses[rows])
        shear = np.cross(normals, np.einsum("nij,nj->ni", tensors, normals))
        if np.abs(shear).max() > _SHEAR * np.abs(case.stresses).max():
            return True
    return False


def _is_exact_in_bending(deck: Deck) -> bool:
    """Reduced quadratic elements are, on any mesh, unless a clamp holds back their contraction."""
    has_contraction = any(number(row[1]) for card in deck.named("*ELASTIC") for row in card.rows())
    return not has_contraction and all(
        kind.endswith(("8R", "20R", "32R")) for kind in deck.elements
    )


def _check_mesh(results: Results, deck: Deck, frd: Frd) -> None:
    """Warn if the peak of a case is in a long element whose stress is not uniform."""
    n_axes = 2 if all(kind.startswith(_PLANE) for kind in deck.elements) else 3
    extents = np.ptp(frd.coordinates[:, :n_axes], axis=0)
    for case in frd.cases.values():
        mises = von_mises(case.stresses)
        for element in frd.mesh.element[frd.mesh.node == case.locations[mises.argmax()]]:
            nodes = frd.mesh.node[frd.mesh.element == element]
            spans = np.ptp(frd.places(nodes)[:, :n_axes], axis=0)
            # One element may span the whole width of a strip.
            is_divided = (spans < 0.99 * extents) | (extents == extents.max())
            share = spans[is_divided].max() / extents.max()
            spread = np.ptp(case.stresses[case.locations.isin(nodes)], axis=0).max()
            if share > _LONG and spread > UNIFORM * mises.max():
                return results.warn(
                    "coarse_mesh",
                    f"In {case.name}, the highest stress is in an element that spans {share:.0%} "
                    "of the model. Such a mesh can read 10 to 50% low, also one of beams.",
                    "Use about 20 elements along each member.",
                )


def _elements_read(results: Results, deck: Deck, frd: Frd, is_whole: bool) -> BoolArray:
    """For each row of the mesh, whether it is read. Lines, flat shells and plies are not."""
    mesh = frd.mesh
    lines = mesh.shape > LAST_SURFACE
    if lines.any():
        results.leave_out("beam", "truss", "rod", "bar", "spring", advice=_AS_SOLIDS)
    # Plane elements and membranes look like shells whose faces OUTPUT=2D has averaged.
    flat = (mesh.shape > LAST_SOLID) & ~lines
    if is_whole:
        shells = deck.of_types(kind for kind in deck.elements if re.match(r"S\d", kind))
        flat &= np.isin(mesh.element, shells)
    if flat.any() and frd.in_plane and not _could_bend(deck):
        flat[:] = False
    if flat.any():
        advice = f"Shells written with OUTPUT=2D have lost their bending. {_AS_SOLIDS}"
        results.leave_out("shell", advice=advice)
    plies = np.zeros_like(lines)
    if _has_plies(deck):
        results.leave_out_plies()
        metal = (card for card in deck.named(*_SECTIONS) if "COMPOSITE" not in card.options)
        plies = ~np.isin(mesh.element, deck.of_sections(metal))
    return ~(lines | flat | plies)


def _could_bend(deck: Deck) -> bool:
    """Whether a shell in the plane z = 0 may be bent without transverse shear."""
    labels = {entry.label for step in deck.steps for entry in step.loading.loads}
    offsets = [number(card.options.get("OFFSET", "")) for card in deck.named("*SHELLSECTION")]
    links = deck.named("*RIGIDBODY", "*COUPLING", "*TRANSFORM", "*EQUATION")
    return bool(labels & {"3", "4", "5", "gradient"} or any(offsets) or links)


def _check_output(results: Results, deck: Deck, frd: Frd, is_whole: bool) -> None:
    name, first = frd.file.path.name, next(iter(frd.cases.values()))
    if len(first.locations) < len(frd.nodes):
        results.warn(
            "stresses_not_listed",
            f"{name} has stresses at {len(first.locations):,} of its {len(frd.nodes):,} nodes. The "
            "others are not checked.",
            "If they could govern, leave NSET out of *EL FILE.",
        )
    sections = deck.named(*_SECTIONS)
    requests = [card for card in deck.named("*ELFILE") if re.search(r"\bS\b", card.data)]
    local = [card.options.get("GLOBAL", "").startswith("NO") for card in requests]
    axes = [card.options.get("ORIENTATION") for card in sections]
    if any(local) and (deck.rotating or any(axes)):
        detail = (
            f"{deck.path.name} asks for stresses with GLOBAL=NO, so components in different axes "
            "are averaged or added, as where two orientations meet."
        )
        remedy = "Leave GLOBAL=NO out of *EL FILE."
        if not all(local) or _shared_node(deck, frd, sections, axes):
            results.refuse("stress_output", detail, remedy)
        elif deck.rotating:  # each shell and beam has axes of its own
            results.warn("stress_output", detail, remedy)
        for step, case in frd.cases.items():
            frd.cases[step] = case._replace(axes="the elements' own axes")
    if node := _shared_node(deck, frd, sections, [_stiffness(deck, card) for card in sections]):
        results.warn(
            "stress_output",
            f"In {name}, sections of different materials or thicknesses meet, as at node {node}. "
            "CalculiX averages the stress across the jump, which lowers the higher one.",
            "Give each section its own nodes there. Join them with *EQUATION, or solids with *TIE.",
        )
    elif is_whole:
        detail = "Stresses are at the nodes, and are not averaged between unlike sections."
        results.passed("stress_output", detail)


def _stiffness(deck: Deck, section: Card) -> object:
    """What makes the stress jump between two sections, if it differs."""
    cards = deck.materials.get(section.options.get("MATERIAL", ""), [])
    is_isotropic = all(card.options.get("TYPE", "ISO").startswith("ISO") for card in cards)
    numbers = [[number(c) for row in card.rows() for c in row] for card in (section, *cards)]
    return numbers, None if is_isotropic else section.options.get("ORIENTATION")


def _shared_node(deck: Deck, frd: Frd, sections: list[Card], properties: Sequence[object]) -> int:
    """A node at which sections with different properties meet, or 0."""
    kinds = [properties.index(each) for each in properties]
    if not any(kinds):
        return 0
    # Of two sections on one element, the later counts.
    kind_of = {
        e: kind
        for card, kind in zip(sections, kinds, strict=True)
        for e in deck.of_sections([card])
    }
    at_nodes = pd.Series(frd.mesh.element).map(kind_of).groupby(frd.mesh.node).nunique()
    return int(at_nodes.idxmax()) if at_nodes.max() > 1 else 0
