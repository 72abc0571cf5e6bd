"""What the direct extra gains, on matrices that it serves."""

from functools import partial
from importlib.util import find_spec

from bench import Figure, Kind, applications, benchmark, seconds
from randlin import gallery
from randlin.preconditioners import Factorization

KINDS = {"": Kind.EXTRA}
MESHES = {
    "Poisson 50^3": partial(gallery.poisson, (50, 50, 50)),
    "diffusion 45 x 55 x 65": partial(gallery.diffusion, (45, 55, 65)),
}


@benchmark("{}", each=list(MESHES) * bool(find_spec("rslab")))
def factorization(name):
    factor = partial(Factorization, MESHES[name]())
    without, within = (seconds(applications.installed(factor, each), 3) for each in (False, True))
    return Figure("a factorization's speed with the `direct` extra", without / within, shown=True)
