"""The constraints and density of a built model, and the `Topology` that describes them."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.model.arguments import replaced
from stratjax.model.label_lists import NONE, marked
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model
from stratjax.model.pair_index import PairIndex
from stratjax.model.strata import Rules
from stratjax.model.structure import Structure
from stratjax.particles.bodies import Bodies
from stratjax.particles.held import Shape, turned_with_bodies
from stratjax.particles.interaction import Interaction
from stratjax.particles.patches.table import Facing, PatchTable
from stratjax.particles.periodic import separation
from stratjax.particles.poses import ORIENTATIONS, centres_of, presence_of
from stratjax.particles.reservoir import Activities
from stratjax.particles.spheres import Role
from stratjax.particles.terms import Heights, Pairs, Terms, Ties, Walls
from stratjax.particles.valence import ValenceFactor

_FAR = 1e9


@dataclass(frozen=True)
class Topology:
    """The static description of a built model: all that `build` knew, but for the parameters.

    Moves and analyses use it to find each block's parameters in the model's own functions.
    """

    shape: tuple[int, int]  # of the centres
    types: tuple[str, ...] | None
    roles: tuple[Role, ...]  # of each block
    bounds: tuple[int, ...]  # block n has the functions from bounds[n] up to bounds[n + 1]
    strata: Rules
    is_periodic: tuple[bool, ...] | None  # None if there is no box
    free_axes: tuple[bool, ...]
    wraps_each: bool
    has_orientations: bool
    must_join: bool
    most_equalities: int  # the length of a list of equalities; `max_equalities` can raise it
    bodies: Bodies
    has_valence: bool
    is_replaced: bool = False  # whether the model's density differs from the one that was built

    @property
    def point_shape(self) -> tuple[int, int]:
        return self.shape[0], self.shape[1] + 4 * self.has_orientations + self.has_reservoir

    @property
    def has_reservoir(self) -> bool:
        return "reservoir" in self.roles

    @property
    def has_poses(self) -> bool:
        """Whether a position holds more than centres, which only the local moves can change."""
        return self.has_orientations or self.has_reservoir

    @property
    def one_of_each_type(self) -> np.ndarray:
        """The first sphere of each type, in the order of the sorted types."""
        return np.unique(self.types or [0], return_index=True)[1].astype(np.int32)

    @property
    def has_global_terms(self) -> bool:
        """Whether the density has a factor that the local `Terms` leave out."""
        return self.is_replaced or self.must_join or bool({"global", "equalities"} & {*self.roles})

    def density(self, model: Model) -> "LogDensity":
        """The density that `build` made, even if the model's has since been replaced."""
        return model.structure.local_density if self.is_replaced else model.log_density  # type: ignore[attr-defined,return-value]

    def blocks(self, model: Model, role: Role) -> list[tuple[PyTree, PyTree, range]]:
        """For each block of this role: its functions, its density factor, and their numbers."""
        ranges = itertools.starmap(range, itertools.pairwise(self.bounds))
        found = zip(model.constraints.parts, self.density(model).factors, ranges, strict=True)  # type: ignore[union-attr]
        return [block for block, its in zip(found, self.roles, strict=True) if its == role]

    def interaction(self, model: Model) -> Interaction | None:
        return next((factor.interaction for _, factor, _ in self.blocks(model, "pairs")), None)

    def reservoir(self, model: Model) -> Activities | None:
        return next((factor for _, factor, _ in self.blocks(model, "reservoir")), None)

    def heights(self, model: Model) -> tuple[Heights, ...]:
        return tuple(eqx.Partial(_stacked, each) for each, _, _ in self.blocks(model, "walls"))

    def terms(self, model: Model) -> Terms:
        pairs = [
            # With wells, take the density's radii, since the constraints' may be 0.
            Pairs(functions.start, gaps.numbering, own.radii, factor.interaction)
            for gaps, factor, functions in self.blocks(model, "pairs")
            for own in [factor.gaps if factor.interaction.well else gaps]
        ]
        ties, box, periods = self.blocks(model, "ties"), model.constraints.sizes[1], None  # type: ignore[union-attr]
        joined = Ties(
            np.array([pair for gaps, _, _ in ties for pair in gaps.pairs], np.int32).reshape(-1, 2),
            np.array([number for _, _, functions in ties for number in functions], np.int32),
            jnp.concatenate([jnp.zeros(0), *(gaps.contact for gaps, _, _ in ties)]),
        )
        if self.is_periodic is not None and any(self.is_periodic):
            periods = jnp.where(np.array(self.is_periodic), box, 0)
        stiffnesses = [factor.at_joints for _, factor, _ in self.blocks(model, "bending")]
        patchy = self.density(model).patches
        return Terms(
            box,
            periods,
            self.wraps_each,
            pairs[0] if pairs else None,
            joined,
            self._walls(model),
            sum(stiffnesses[1:], stiffnesses[0]) if stiffnesses else None,
            tuple(factor for _, factor, _ in self.blocks(model, "field")),
            patchy.table if patchy else None,
            lambda: self._kappa(model),
            self.bodies,
            tuple((part, numbers) for part, _, numbers in self.blocks(model, "held")),
            self.density(model).valence,
            self.reservoir(model),
        )

    def _walls(self, model: Model) -> Walls:
        (count, dimension), blocks = self.shape, self.blocks(model, "walls")
        each = [(block, axes) for block, _, _ in blocks for axes in block.fixed_axes(dimension)]
        can_hold = [bool(f or b.tethered) for b, f, _ in blocks for _ in b.fixed_axes(dimension)]
        tethered = np.array([np.isin(range(count), b.tethered) for b, _ in each], bool)
        kappa = [_kappa_of(factor, len(functions)) for _, factor, functions in blocks]
        standoffs = [jnp.zeros(count) if b.standoff is None else b.standoff for b, _ in each]
        if self.bodies.fixed:  # put fixed spheres far inside every wall, so that none stops them
            standoffs = [jnp.where(self.bodies.is_fixed, -_FAR, each) for each in standoffs]
        tethered = tethered.reshape(-1, count)
        return Walls(
            self.heights(model),
            jnp.array(standoffs).reshape(-1, count),
            np.array([n for _, _, numbers in blocks for n in numbers], np.int32).reshape(-1, count),
            jnp.where(tethered, 0, jnp.concatenate([jnp.zeros(0), *kappa]).reshape(-1, count)),
            tethered,
            np.array([np.isin(range(dimension), a) for _, a in each], bool).reshape(-1, dimension),
            np.array([block.is_flat for block, _ in each], bool),
            np.array(can_hold, bool),
        )

    def _kappa(self, model: Model) -> Array:
        sizes = np.diff(self.bounds).tolist()
        parts = map(_kappa_of, self.density(model).factors, sizes)
        on, off = model.strata.choices(self.bounds[-1])
        return jnp.where(on != off, jnp.concatenate([jnp.zeros(0), *parts]), 0)


def _stacked(surfaces: PyTree, points: Array) -> Array:
    return jnp.stack(surfaces.heights(points))


def _kappa_of(factor: PyTree, count: int) -> Array:
    return jnp.broadcast_to(getattr(factor, "kappa", 0.0), count)


class Constraints(eqx.Module):
    parts: tuple[Callable[[Array], Array] | None, ...]
    # The radii, and the box's lengths. They are parameters, so that all sizes share a program.
    sizes: tuple[Array, Array | None]
    structure: Structure  # `Model` reads its structure from here
    topology: Topology = eqx.field(static=True)

    def __call__(self, position: PyTree) -> Array:
        x, is_present = centres_of(position), presence_of(position)

        far = None if is_present is None else jnp.sum(jnp.asarray(self.sizes[1], x.dtype))

        def of_part(part: PyTree) -> Array:
            """One block's values. An absent sphere's are large, so none looks like a contact."""
            is_masked = is_present is not None and hasattr(part, "applies")
            return jnp.where(part.applies(is_present), part(x), far) if is_masked else part(x)  # type: ignore[arg-type]

        return jnp.concatenate([of_part(part) for part in self.parts if part] or [jnp.zeros(0)])


class PatchFactor(eqx.Module):
    """The log of what patches multiply the density by. Only bonded pairs are looked at."""

    table: PatchTable
    periods: Array | None
    numbering: PairIndex = eqx.field(static=True)
    functions: range = eqx.field(static=True)  # the numbers of the pairs' functions
    most: int = eqx.field(static=True)  # the most bonds that a state may have
    shapes: tuple[Shape, ...] = ()  # of the bodies, whose patches turn with them

    def __call__(self, position: PyTree, labels: Array) -> Array:
        own = labels[self.functions.start : self.functions.stop]
        numbers, count = marked(own == EQUALITY, min(self.most, len(own)))
        is_used = np.arange(len(numbers), dtype=np.int32) < count
        total = self.of_list(position, jnp.where(is_used, numbers + self.functions.start, NONE))
        return jnp.where(count <= self.most, total, -jnp.inf)

    def of_list(self, position: PyTree, functions: Array) -> Array:
        return jnp.log(self.factors(position, functions)).sum()

    def factors(self, position: PyTree, functions: Array) -> Array:
        """The factor of each entry in a list of equalities, which is 1 unless it is a pair."""
        is_pair = (functions >= self.functions.start) & (functions < self.functions.stop)
        pairs = self.numbering.members(jnp.where(is_pair, functions - self.functions.start, 0))
        x = centres_of(position)
        apart = list(separation(self.periods, x, pairs).T)
        facing = Facing.of(self.table, turned_with_bodies(self.shapes, x, position[ORIENTATIONS]))
        return jnp.where(
            is_pair, facing.factor(pairs[:, 0], pairs[:, 1], apart, is_lenient=True), 1
        )


class LogDensity(eqx.Module):
    factors: tuple[Callable[[PyTree, Array], Array] | None, ...]  # each takes its block's labels
    of_all: Callable[[Array, Array], Array] | None  # a factor that takes every label
    patches: PatchFactor | None
    valence: ValenceFactor | None
    # `Term.takes_dict` of each factor
    take_dicts: tuple[bool, ...] = eqx.field(static=True)
    topology: Topology = eqx.field(static=True)

    def __call__(self, position: PyTree, labels: Array) -> Array:
        x, bounds = centres_of(position), itertools.pairwise(self.topology.bounds)
        total = jnp.zeros((), x.dtype)
        for number, (start, stop) in enumerate(bounds):
            if self.factors[number] is not None:
                total += self.factor(number, position, labels[start:stop])
        total = total if self.of_all is None else total + self.of_all(x, labels)
        total = total if self.valence is None else total + self.valence(labels).astype(x.dtype)
        return total if self.patches is None else total + self.patches(position, labels)

    def factor(self, number: int, position: PyTree, labels: Array) -> Array:
        seen = position if self.take_dicts[number] else centres_of(position)
        if self.topology.has_reservoir and self.topology.roles[number] in ("pairs", "field"):
            return self.factors[number](seen, labels, presence_of(position))  # type: ignore[misc,call-arg]
        return self.factors[number](seen, labels)  # type: ignore[misc]

    def local_part(self) -> "LogDensity":
        """A copy that has no factor but the local terms."""
        each = zip(self.factors, self.topology.roles, strict=True)
        factors = tuple(None if role == "global" else factor for factor, role in each)
        return replaced(self, factors=factors, of_all=None)


def topology_of(model: Model, shape: tuple[int, ...] | None = None) -> Topology | None:
    """The model's topology, or None unless `build` made it, for points of this shape."""
    values, density = model.constraints, model.log_density
    if not isinstance(values, Constraints):
        return None
    ours = values.topology
    if not isinstance(strata := model.strata, Rules) or model.measure != "delta":
        return None
    if isinstance(strata.runs, str):
        strata = Rules.of_runs([(strata.runs, ours.bounds[-1])])
    if strata != ours.strata or shape not in (None, ours.point_shape):
        return None
    # A density that `build` made for a system of the same form does not count as replaced.
    both = (ours, density.topology) if isinstance(density, LogDensity) else ()
    forms = {(b.roles, b.bounds, b.must_join, b.has_orientations, b.strata.runs) for b in both}
    forms = forms if len({b.has_valence for b in both}) == 1 else set()
    is_replaced = len(forms) != 1
    if is_replaced and getattr(model.structure, "local_density", None) is None:
        return None
    most = min(max(ours.most_equalities, model.max_equalities or 0), max(ours.bounds[-1], 1))
    return replace(ours, most_equalities=most, is_replaced=is_replaced)


def built_topology(model: Model) -> Topology:
    """The topology of a model that `build` is known to have made."""
    topology = topology_of(model)
    assert topology is not None
    return topology


def terms_of(model: Model, shape: tuple[int, ...] | None = None) -> Terms | None:
    topology = topology_of(model, shape)
    return None if topology is None else topology.terms(model)


def gaps_of(model: Model, x: Array) -> Array:
    """The functions' values, with the gaps in wells measured by the density's radii."""
    topology, parts = built_topology(model), model.constraints.parts  # type: ignore[union-attr]
    ((_, weights, _),), number = topology.blocks(model, "pairs"), topology.roles.index("pairs")
    parts = *parts[:number], weights.gaps, *parts[number + 1 :]
    with jax.default_matmul_precision("highest"):
        return replaced(model.constraints, parts=parts)(x).astype(x.dtype)  # type: ignore[misc]
