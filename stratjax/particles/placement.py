"""Finds a valid start for a system of spheres."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.model.arguments import EitherArray, as_array, is_traced
from stratjax.model.label_lists import NONE, for_user
from stratjax.model.labels import EQUALITY, FREE, INEQUALITY
from stratjax.model.model import Model, values
from stratjax.model.names import Names
from stratjax.model.state import State
from stratjax.model.strata import wells
from stratjax.particles.energies import log_one_body
from stratjax.particles.functions import Topology, built_topology, gaps_of, terms_of
from stratjax.particles.held import Shape, in_shape, turned_with_bodies, with_absent_bodies
from stratjax.particles.measures import links, pairs_within
from stratjax.particles.patches.start import grow_tree, misalignment
from stratjax.particles.poses import CENTRES, ORIENTATIONS, Poses, with_orientations, with_presence
from stratjax.particles.spheres import Spheres, held_fixed
from stratjax.particles.structure import is_large
from stratjax.particles.terms import Terms, Walls
from stratjax.start.problem import make_start

_ATTEMPTS = 20
_HIGH_ENERGY = 10  # in kT
_STIFFNESS = 4  # of a body's shape in a relaxation, relative to that of an overlap
_PLACES_TRIED = 64  # for each sphere in a field
# The penalty that a relaxation minimises: (positions in units of a sphere's size, the least gap of
# an inequality) -> (the sum of the squared violations, its gradient).
Strain = Callable[[np.ndarray, float], tuple[EitherArray, EitherArray]]


def _loose_labels(model: Model, spheres: Spheres, must_join: bool) -> np.ndarray:
    """Labels with the fewest equalities: the permanent ones, and a tree of bonds if `must_join`."""
    count = model.strata.num_functions or 0
    labels = model.strata.choices(count)[1].copy()
    if not must_join or (terms := terms_of(model)) is None:
        return labels
    from scipy.cluster.hierarchy import DisjointSet  # slow to import

    pairs = Names.of(model.names or ()).pairs("bond", np.arange(count)).tolist()
    kappa = np.ones(count) if is_traced(terms.kappa) else np.asarray(terms.kappa)
    can_form = (labels == EQUALITY) | (kappa > 0)
    links = [
        (labels[index] != EQUALITY, pair[1] - pair[0], index, pair)
        for index, pair in enumerate(pairs)
        if pair[0] >= 0 and can_form[index]
    ]
    clusters = DisjointSet(range(spheres.count))
    for pair in terms.bodies.links.tolist():
        clusters.merge(*pair)
    for *_, index, pair in sorted(links):
        if clusters.merge(*pair):
            labels[index] = EQUALITY
    if clusters.n_subsets > 1:
        raise ValueError(
            f"No bonds can join the groups of spheres {clusters.subsets()}, so they cannot "
            "stay Connected. Give some pair between them a stickiness above 0."
        )
    return labels


def _least_labels(model: Model, topology: Topology, spheres: Spheres) -> PyTree:
    """Labels with the permanent equalities alone, which a large system keeps as a list."""
    if not is_large(topology):
        return _loose_labels(model, spheres, must_join=False)
    terms = topology.terms(model)
    tethers = terms.walls.functions[terms.walls.is_tethered]
    return for_user(
        model.strata, np.concatenate([terms.permanent, tethers, [NONE]], dtype=np.int32)
    )


def is_placed_locally(topology: Topology, has_cores: bool = False) -> bool:
    """Whether the search for a start looks only at nearby pairs."""
    sizes = zip(topology.roles, np.diff(topology.bounds), strict=True)
    has_functions = any(role in ("global", "equalities") and size for role, size in sizes)
    return (has_cores or is_large(topology)) and not topology.must_join and not has_functions


def find_start(model: Model, spheres: Spheres) -> State:
    """A valid start: a simple chain if that will do, and otherwise a relaxation of it.

    Under `jit` or `vmap` only the chain is tried. A reservoir's particles all start absent.
    """
    model, radii = held_fixed((model, spheres.radii))
    topology, box = built_topology(model), model.constraints.sizes[1]  # type: ignore[union-attr]
    must_join, is_hidden = topology.must_join, is_traced((model, jnp.zeros(())))
    if must_join and topology.has_orientations:
        if is_hidden:
            raise ValueError("Under jit, Connected patchy spheres need a start. Pass position=.")
        return _first_valid(lambda *args: _grow_cluster(model, topology, *args))
    reservoir = topology.reservoir(model)
    is_present = None if reservoir is None else reservoir.is_permanent

    def finish(x: Array) -> PyTree:
        shapes = topology.terms(model).shapes if topology.bodies.groups else []
        position: PyTree = with_absent_bodies(shapes, x, is_present)
        if topology.has_orientations:
            position = with_orientations(position)
            turns = turned_with_bodies(shapes, position[CENTRES], position[ORIENTATIONS])
            position |= {ORIENTATIONS: turns}
        return position if is_present is None else with_presence(position, is_present)

    if is_present is not None and not is_present.any():
        empty = finish(as_array(np.zeros(topology.shape), radii.dtype))
        return State(empty, _least_labels(model, topology, spheres))
    interaction = topology.interaction(model)
    fields = tuple(factor for _, factor, _ in topology.blocks(model, "field"))
    # Potentials may repel at distances that the radii do not show.
    has_cores = bool(
        interaction and (interaction.tails or (interaction.well and interaction.types))
    )
    has_cores |= bool(interaction and topology.bodies.groups)
    if is_placed_locally(topology, has_cores or topology.has_reservoir) and not is_hidden:
        terms = topology.terms(model).among(is_present)  # type: ignore[arg-type]
        size, labels = _size(terms, terms.diameter / 2), _least_labels(model, topology, spheres)
        cores = np.asarray(_core_sizes(model)) if has_cores else np.zeros((1, 1))
        types = np.unique(topology.types or (), return_inverse=True)[1] if len(cores) > 1 else None
        strain = _local_strain(terms, size, cores, types)
        has_equalities = len(terms.permanent) or terms.walls.is_tethered.any()
        chains = [np.asarray(_chain(radii, spheres.dimension, a)) for a in _angles(len(radii))]
        fitting = (x for x in chains if strain(x / size, 1e-2)[0] < 1e-6)
        guess: EitherArray
        is_valid: EitherArray
        guess, is_valid = next(((x, True) for x in fitting), (chains[-1], False))
    else:
        labels = _loose_labels(model, spheres, must_join)
        guess, is_valid = _guess(model, radii, spheres.dimension, labels)
        if not is_traced(is_valid) and (fields or not is_valid):
            terms = topology.terms(model)
            size = _size(terms, radii.mean() if terms.well is None else terms.diameter / 2)
            strain, has_equalities = _whole_strain(model, labels, size), (labels == EQUALITY).any()
    if fields and not is_traced(is_valid):
        is_valid &= np.isfinite(_log_fields(fields, as_array(guess)[None])).all()
    if is_traced(is_valid) or is_valid:
        return State(finish(as_array(guess)), labels)

    def relaxed(rng: np.random.Generator, attempt: int) -> State:
        noisy = np.asarray(guess) + size * (0.3 + attempt) * rng.normal(size=guess.shape)
        if box is not None and (attempt % 2 or not has_equalities or terms.shapes):
            noisy = _scattered(fields, np.asarray(box), len(guess), rng)
        if terms.shapes:  # each body forms about its first sphere, turned at random
            noisy = noisy[terms.bodies.firsts] + size * rng.normal(size=guess.shape)
            noisy = np.asarray(eqx.filter_jit(in_shape)(terms.shapes, as_array(noisy, guess.dtype)))
        x = as_array(size * _relax(strain, noisy / size, attempt), guess.dtype)
        return State(make_start(model, finish(x), labels).position, labels)

    return _first_valid(relaxed)


def _size(terms: Terms, usual: Array) -> float:
    """The unit of length in a relaxation: the `usual` radius, unless that is next to nothing."""
    size = max(float(usual), float(terms.width) / 8 if terms.pairs or terms.shapes else 0)
    return size if size > 1e-8 else 0.1 * float(1 if terms.box is None else terms.box.min())


def _scattered(fields: PyTree, box: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Centres drawn as for an ideal gas in the fields, so that they start near equilibrium."""
    places = box * rng.uniform(size=(_PLACES_TRIED if fields else 1, count, len(box)))
    if not fields:
        return places[0]
    scores = np.asarray(_log_fields(fields, as_array(places))) + rng.gumbel(size=places.shape[:2])
    return places[scores.argmax(axis=0), np.arange(count)]


@eqx.filter_jit
def _log_fields(fields: PyTree, places: Array) -> Array:
    spheres = jnp.arange(places.shape[1], dtype=jnp.int32)
    return jax.vmap(lambda x: log_one_body(fields, x, spheres))(places)


def _first_valid(try_once: Callable[[np.random.Generator, int], State]) -> State:
    rng, failure = np.random.default_rng(0), None
    for attempt in range(_ATTEMPTS):
        try:
            return try_once(rng, attempt)
        except ValueError as error:
            failure = error
    raise ValueError(
        f"No valid start was found, so the blocks may contradict each other. If they do "
        f"not, pass position= to build. The last attempt: {failure}"
    )


def _grow_cluster(
    model: Model, topology: Topology, rng: np.random.Generator, attempt: int
) -> State:
    """One cluster of patchy spheres, by relaxing the centres and the orientations together."""
    terms, (count, dimension) = topology.terms(model), topology.shape
    table = terms.patches
    assert terms.pairs is not None and table is not None
    tree, size = grow_tree(terms, rng), float(terms.diameter / 2)
    labels = model.strata.choices(topology.bounds[-1])[1].copy()
    labels[terms.pairs.first + terms.pairs.numbering.number(*tree.spheres.T)] = EQUALITY
    of_centres = _whole_strain(model, labels, size)

    def strain(point: np.ndarray, margin: float) -> tuple[EitherArray, np.ndarray]:
        value, slope = of_centres(point[:, :dimension], margin)
        more, total = misalignment(
            as_array(point), table, terms.periods, terms.shapes, tree, as_array(size)
        )
        return value + more, np.asarray(total) + np.pad(slope, ((0, 0), (0, 4)))

    middle = 0 if terms.box is None else np.asarray(terms.box) / (2 * size)
    scattered = with_orientations(middle + count**0.5 * rng.normal(size=topology.shape), attempt)
    point = _relax(strain, np.hstack(list(scattered.values()), dtype=float), attempt)
    point[:, :dimension] *= size
    point[:, -3:-1] *= dimension - 2
    position = Poses(topology.shape).to_user(as_array(point, terms.diameter.dtype))
    return State(make_start(model, position, labels).position, labels)


def _gaps(model: Model, x: Array) -> Array:
    """The functions' values, but measured from the bottom of a well."""
    terms = terms_of(model)
    if terms is None or terms.well is None:
        return values(model, x)
    return gaps_of(model, x) - jnp.where(wells(model.strata), terms.well.centre, 0)


def _angles(count: int) -> list[np.ndarray]:
    """The link angles of a random coil, and of a zigzag, which is tried last as it mixes slowly."""
    zigzag = np.where(np.arange(count - 1) % 2, -0.6, 0.6)
    return [np.random.default_rng(0).uniform(0, 2 * np.pi, count - 1), zigzag]


def _chain(radii: Array, dimension: int, angles: np.ndarray) -> Array:
    """The centres of a chain of touching spheres, whose links have these angles."""
    xp = jnp if is_traced(radii) else np
    radii, directions = xp.asarray(radii), np.zeros((len(angles), max(dimension, 2)))
    directions[:, :2] = np.column_stack([np.cos(angles), np.sin(angles)])
    directions = directions[:, :dimension]
    # Only the first link rises, which keeps the chain close above a flat wall.
    directions[:1, -1] = 0.7
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    links = (radii[1:] + radii[:-1])[:, None] * directions.astype(radii.dtype)
    return xp.concatenate([xp.zeros((1, dimension), radii.dtype), xp.cumsum(links, axis=0)])


@eqx.filter_jit
def _guess(model: Model, radii: Array, dimension: int, labels: np.ndarray) -> tuple[Array, Array]:
    """The coil if it is a valid start, or else the zigzag; and whether the result is valid."""

    def fits(x: Array) -> Array:
        gaps = _gaps(model, x) / radii.mean()
        is_loose = (labels == FREE) | (gaps > 1e-2)
        return jnp.where(labels == EQUALITY, jnp.abs(gaps) < 1e-3, is_loose).all()

    coil, zigzag = (_chain(radii, dimension, angles) for angles in _angles(len(radii)))
    return jnp.where(fits(coil), coil, zigzag), fits(coil) | fits(zigzag)


@eqx.filter_jit
@eqx.filter_value_and_grad
def _all_faults(x: Array, model: Model, labels: np.ndarray, size: Array, margin: Array) -> Array:
    gaps = _gaps(model, x * size) / size
    overlaps = jnp.where(labels == INEQUALITY, jnp.minimum(gaps - margin, 0), 0)
    return jnp.sum(jnp.where(labels == EQUALITY, gaps, overlaps) ** 2)


def _whole_strain(model: Model, labels: np.ndarray, size: float) -> Strain:
    return lambda x, margin: _all_faults(
        as_array(x), model, labels, as_array(size), as_array(margin)
    )


@eqx.filter_jit
@eqx.filter_value_and_grad
def _other_faults(x: Array, walls: Walls, shapes: list[Shape], size: Array, margin: Array) -> Array:
    gaps = walls.gaps(x * size) / size
    total = jnp.sum(jnp.where(walls.is_tethered, gaps, jnp.minimum(gaps - margin, 0)) ** 2)
    return total + sum(_STIFFNESS * jnp.sum((shape(x * size) / size) ** 2) for shape in shapes)


@eqx.filter_jit
def _core_sizes(model: Model) -> Array:
    """For each two types, the distance within which their energy keeps a loose pair out."""
    topology = built_topology(model)
    terms, spheres = topology.terms(model), topology.one_of_each_type
    pair = terms.pairs.couple(spheres[:, None, None], spheres[None, :, None])  # type: ignore[union-attr,arg-type]
    nodes = terms.pair_reach * jnp.ones_like(pair.contact) * jnp.linspace(0, 1, 256)[None, None]
    loose = terms.interaction.log_loose(pair, nodes**2, jnp.asarray(-jnp.inf))
    return jnp.where(loose > -_HIGH_ENERGY, 0, nodes * 1.01).max(axis=2)


def _local_strain(terms: Terms, size: float, cores: np.ndarray, types: np.ndarray | None) -> Strain:
    """The strain of the nearby pairs, which a k-d tree finds. `types` index the `cores`."""
    assert terms.pairs is not None
    count, ties, walls = terms.num_spheres, terms.ties.spheres, terms.walls
    bottom = 0 if terms.well is None else terms.well.centre
    radii = np.asarray(terms.pairs.radii + bottom / 2, float) / size
    lengths, tied = np.asarray(terms.ties.lengths, float) / size, ties @ [count, 1]
    periods = np.zeros(walls.axes.shape[1]) if terms.periods is None else terms.periods
    periods = np.asarray(periods, float) / size

    def strain(x: np.ndarray, margin: float) -> tuple[float, np.ndarray]:
        near = pairs_within(x, periods, max(2 * radii.max(), cores.max() / size) + margin)
        near = near[~np.isin(near @ [count, 1], tied)]
        near = near[np.diff(terms.bodies.owners[near]).ravel() != 0]
        near = near if terms.is_present is None else near[terms.is_present[near].all(axis=1)]
        least = cores[(0, 0) if types is None else tuple(types[near].T)] / size
        pairs = np.concatenate([ties, near])
        wanted = np.append(lengths, np.maximum(radii[near].sum(1), least) + margin)
        apart = links(x, pairs, periods)[0]
        distances = np.linalg.norm(apart, axis=1)
        faults = distances - wanted
        faults[len(ties) :] = np.minimum(faults[len(ties) :], 0)
        pulls, slope = (
            apart * (2 * faults / np.maximum(distances, 1e-12))[:, None],
            np.zeros_like(x),
        )
        np.add.at(slope, pairs[:, 1], pulls)
        np.subtract.at(slope, pairs[:, 0], pulls)
        if not walls.functions.size and not terms.shapes:
            return faults @ faults, slope
        lengths_now = as_array(size), as_array(margin)
        more, its_slope = _other_faults(as_array(x), walls, terms.shapes, *lengths_now)
        return faults @ faults + float(more), slope + np.asarray(its_slope)

    return strain


def _relax(strain: Strain, x: np.ndarray, attempt: int) -> np.ndarray:
    from scipy.optimize import minimize  # slow to import

    # Ever smaller gaps are asked of the inequalities, in case space is tight.
    margin = 0.2 * 0.7**attempt

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = strain(flat.reshape(x.shape), margin)
        return float(value), np.nan_to_num(np.asarray(slope, float)).ravel()

    return minimize(objective, x.ravel(), jac=True, method="L-BFGS-B", tol=1e-14).x.reshape(x.shape)
