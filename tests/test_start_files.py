"""The files that starts are read from."""

import bz2
import gzip
import io
import lzma
import os
import random
import re
import sys
import threading
import time
import tracemalloc
import warnings
from pathlib import Path

import ase.io
import gsd.hoomd
import numpy as np
import pandas
import pytest

import stratjax as sj
from stratjax.io.start_files import text

TRIANGLE = np.array([[0, 0], [1, 0], [0.5, 0.866]])
PAIR = np.array([[1.0, 2, 3], [4, 5, 6]])
FRAMES = np.round(np.arange(60).reshape(5, 4, 3) * 0.125 - 2.001, 3)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name, data, shape=None, *, doubts="error", **options):
    Path(name).write_bytes(data.encode() if isinstance(data, str) else data)
    with warnings.catch_warnings():
        warnings.filterwarnings(doubts, "The start")
        return sj.read_start(name, shape, **options)


def dump(names, rows, box="pp pp pp\n0 10\n0 10\n0 10"):
    count = len(rows.splitlines())
    return (
        f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{count}\nITEM: BOX BOUNDS {box}\n"
        f"ITEM: ATOMS {names}\n{rows}\n"
    )


def data_file(style, rows, count=2):
    return (
        f"title\n\n{count} atoms\n1 atom types\n0 10 xlo xhi\n0 10 ylo yhi\n0 10 zlo zhi\n\n"
        f"Masses\n\n1 1.0\n\nAtoms {style}\n\n{rows}\n\nVelocities\n\n1 9 9 9\n2 9 9 9\n"
    )


def pdb(frame, site=" "):
    atoms = (f"ATOM      1  QQ {site}BEA A   1    {x:8.3f}{y:8.3f}{z:8.3f}\n" for x, y, z in frame)
    return "".join(atoms)


def gro(frame, digits=3):
    rows = ("".join(f"{v:{digits + 5}.{digits}f}" for v in row) for row in frame)
    atoms = "".join(f"    1BEAD    qq{n:5}{row}\n" for n, row in enumerate(rows, 1))
    return f"beads\n{len(frame):5}\n{atoms}  10.0  10.0  10.0\n"


def rows_of(frame, form):
    return "\n".join(form.format(n, *row) for n, row in enumerate(frame.tolist(), 1))


def npy(array, **options):
    file = io.BytesIO()
    np.save(file, array, **options)
    return file.getvalue()


def npy_header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return file.getvalue() + bytes(48)


def hoomd(frames):
    with gsd.hoomd.open("scratch.gsd", "w") as file:
        for step, positions in enumerate(frames):
            frame = gsd.hoomd.Frame()
            frame.configuration.step = step
            frame.particles.N, frame.particles.position = len(positions), positions
            file.append(frame)
    return Path("scratch.gsd").read_bytes()


def each(write):
    return lambda frames: "".join(map(write, frames)).encode()


TRAJECTORIES = {
    "a.xyz": each(lambda f: f"{len(f)}\n\n{rows_of(f, 'Q {1} {2} {3}')}\n"),
    "a.extxyz": each(
        lambda f: f"{len(f)}\nProperties=id:I:1:pos:R:3\n{rows_of(f, '{} {} {} {}')}\n"
    ),
    "a.lammpstrj": each(lambda f: dump("id type x y z", rows_of(f, "{} 1 {} {} {}"))),
    "a.pdb": each(lambda f: f"MODEL\n{pdb(f)}ENDMDL\n"),
    "a.gro": each(gro),
    "rows.txt": each(lambda f: "".join(f"{v} " for v in f.ravel()) + "\n"),
    "column.txt": each(lambda f: "# a frame\n" + "".join(f"{v}\n" for v in f.ravel()) + "\n"),
    "tracks.csv": lambda frames: (
        b"frame,x,y,z\n"
        + "".join(
            rows_of(f, f"{10 * n},{{1}},{{2}},{{3}}") + "\n" for n, f in enumerate(frames)
        ).encode()
    ),
    "a.npy": npy,
    "fortran.npy": lambda frames: npy(np.asfortranarray(frames)),
    "rows.npy": lambda frames: npy(frames.reshape(len(frames), -1)),
    "column.npy": lambda frames: npy(frames.ravel()),
    "a.gsd": hoomd,
}

TABLES = [
    ("a.txt", "id type x y z\n2 1 4 5 6\n1 1 1 2 3"),
    ("a.txt", "# columns: id x y z\n10 4 5 6\n9 1 2 3"),
    ("a.txt", "id a b c\n2 4 5 6\n1 1 2 3"),
    ("a.txt", "x and y and z of two beads\n1 2 3\n4 5 6"),
    ("a.txt", "2\ntwo beads\nA 1 2 3\nB 4 5 6"),
    ("a.txt", "ATOM 1 2 3\nATOM 4 5 6"),
    ("a.txt", 'name x y z\n"bead a" 1 2 3\nb 4 5 6 # last'),
    ("a.txt", "1,0 2,0 3,0\n4,0 5,0 6,0"),
    ("a.txt", "1,2,3\n4 5 6"),
    ("a.txt", "[[1. 2. 3.]\n [4. 5. 6.]]"),
    ("a.csv", "name,x,y,z\nbead #1,1,2,3\nbead,4,5,6"),
    ("a.csv", "bead #1,1,2,3\nbead,4,5,6"),
    ("a.csv", "id,colour,x,y,z\n1,#ff0000,1,2,3\n2,red,4,5,6 # a, b"),
    ("a.csv", 'name,x,y,z\n"A, big",1,2,3\nB,4,5,6'),
    ("a.csv", 'name,x,y,z\n"A; #1|2",1,2,3\n"B ""b""",4,5,6'),
    ("a.csv", "name;x;y;z\nbead a;1,0;2,0;3,0\nbead b;4,0;5,0;6,0"),
    ("a.csv", 'x,y,z\n"1,0","2,0","3,0"\n"4,0","5,0","6,0"'),
    ("a.csv", "vx,pos_x,pos_y,pos_z\n9,1,2,3\n9,4,5,6"),
    ("a.tsv", "id\tnote\tx\ty\tz\n1\t\t1\t2\t3\n2\ta, b\t4\t5\t6"),
    ("a.csv", "id,x,y,z,vx\n1,1,2,3,9,\n2,4,5,6,9,"),
    ("a.csv", "r,x,y,z\nnm,µm,µm,µm\n9,1,2,3\n9,4,5,6"),
    ("a.csv", "z_µm,y/nm,x_um,r\n3,2,1,9\n6,5,4,9"),
    ("a.csv", "name,x,y,z\nbead # 1,1,2,3\nbead # 2,4,5,6"),
    ("a.txt", "2\nProperties=id:I:1:pos:R:3\n2 4 5 6\n1 1 2 3"),
    ("a.csv", "x,y,z,note\nA,1,2,3,\nB,4,5,6,"),
    ("a.csv", "Run 1, T = 0.5\nx, y, z\n1, 2, 3\n4, 5, 6"),
    ("a.txt", "Frame 100\n1 | 2 | 3 #1\n4 | 5 | 6"),
    ("a.txt", "Box size 10 10 10\nA 1 2 3\nB 4 5 6"),
    ("a.csv", "id,frame,x,y,z\n2,7,4,5,6\n2,0,9,9,9\n1,0,9,9,9\n1,7,1,2,3"),
    ("a.csv", "step,rate,time\n1.0,2.0,3.0\n4.0,5.0,6.0"),
    ("a.xyz", "2\natom x y z\nH 1 2 3 9\nH 4 5 6 9"),
    ("a.xyz", "2\n\n6 1 2 3 9\n6 4 5 6 9"),
    ("a.xyz", "2\nid type x y z\n1 1 1 2 3\n2 1 4 5 6"),
    ("a.xyz", "2\nx y z radius\n1 2 3 9\n4 5 6 9"),
    ("a.xyz", "2\nx y z coordinates\n6 1 2 3\n6 4 5 6"),
    ("a.xyz", "2\nx y z\n6 1 2 3\n6 4 5 6"),
    ("a.xyz", "2\n\n6 1.0 2.0 3.0 9 9 9\n6 4.0 5.0 6.0 9 9 9"),
    ("a.xyz", "2\nProperties=species:S:1:old_pos:R:3:pos:R:3\nA 9 9 9 1 2 3\nA 9 9 9 4 5 6"),
    ("a.xyz", "2\nProperties = species:S:1:forces:R:3:pos:R:3\nA 9 9 9 1 2 3\nA 9 9 9 4 5 6"),
    ("a.xyz", '2\nnote="a Properties=pos:R:3" properties="q:R:1:pos:R:3"\n9 1 2 3\n9 4 5 6'),
    ("a.xyz", "2\n\nH 1 2 3\nH 4 5 6\nVEC1 9 0 0\nVEC2 0 9 0\n" * 2),
    ("a.xyz", "3\n\nH 1 2 3\nH 4 5 6\nTv 9 0 0"),
    ("a.csv", "0,1,2\n1.0,2.0,3.0\n4.0,5.0,6.0"),
    ("a.csv", ",0,1,2\n0,1.0,2.0,3.0\n1,4.0,5.0,6.0"),
    ("a.tsv", "\t0\t1\t2\n0\t1.0\t2.0\t3.0\n1\t4.0\t5.0\t6.0"),
    ("a.csv", "bead,0,1,2\n7,1.0,2.0,3.0\n3,4.0,5.0,6.0"),
    ("a.csv", "Run 7 of 9\n0,1,2\n1.0,2.0,3.0\n4.0,5.0,6.0"),
    ("a.csv", "sep=,\n,0,1,2\n0,1.0,2.0,3.0\n1,4.0,5.0,6.0"),
    ("a.csv", ",a,b,c\n0,1,2,3\n1,4,5,6"),
    ("a.csv", "Unnamed: 0,0,1,2\n0,1.0,2.0,3.0\n1,4.0,5.0,6.0"),
    ("a.csv", '"","V1","V2","V3"\n"1",1,2,3\n"2",4,5,6'),
    ("a.data", data_file("", "2 1 4 5 6 1 0 0\n1 1 1 2 3 0 0 0")),
    ("a.data", data_file("# full", "2 7 1 -0.5 4 5 6\n1 7 1 0.5 1 2 3 # first")),
    ("a.data", data_file("# from VMD", "2 7 1 -0.5 4 5 6\n1 7 1 0.5 1 2 3")),
    ("a.data", data_file("", "2 7 1 -0.5 4 5 6 0 -1 0\n1 7 1 0.5 1 2 3 0 0 0")),
    ("a.data", data_file("", "2 7 1 4 5 6\n1 7 1 1 2 3")),
    ("a.data", data_file("", "2 1 -0.5 4 5 6 0 0 0\n1 1 0.5 1 2 3 0 0 0")),
    ("a.data", data_file("# hybrid", "2 1 4 5 6 9 9\n1 1 1 2 3 9 9")),
    ("a.data", data_file("# line", "2 1 1 0 9 4 5 6\n1 1 1 0 9 1 2 3")),
    ("a.lmp", data_file("# sphere", "1 1 1.0 0.5 1 2 3 0 0 1\n2 1 1.0 0.5 4 5 6 0 0 0")),
    ("data.beads", data_file("# bond", "1 1 bead 1 2 3\n2 1 bead 4 5 6")),
    ("a.gro", gro(PAIR) + "\n"),
    ("a.gro", gro(PAIR).replace("  10.0", "1000.00000")),
    ("a.txt", gro(PAIR, digits=6)),
]
OF_OTHER_PROGRAMS = [
    ("a.dump", dump("id type x y z vx vy vz", "2 1 4 5 6 9 9 9\n1 1 1 2 3 9 9 9")),
    ("a.txt", dump("id type x y z ix iy iz", "1 500 1 2 3 1 0 0\n2 1 4 5 6 0 -1 0")),
    ("a.dump", "ITEM: UNITS\nlj\n" + dump("element xu yu zu", "qq 1 2 3\nqq 4 5 6")),
    ("a.dump", dump("id xs ys zs", "1 .25 .375 .5\n2 .625 .75 .875", "\n-1 7\n-1 7\n-1 7")),
    (
        "a.dump",
        dump("id xsu ysu zsu", "1 0 .5 .75\n2 .375 1.25 1.5", "xy xz yz\n0 6 2\n0 4 0\n0 4 0"),
    ),
    ("a.dump", dump("id x y zu", "1 1 2 3\n2 4 5 6")),
    ("a.dump", dump("id x y z xu yu zu", "1 9 9 9 1 2 3\n2 9 9 9 4 5 6")),
    ("a.dump", dump("x y z xsu ysu zsu", "9 9 9 .5 1 1.5\n9 9 9 2 2.5 3", "\n0 2\n0 2\n0 2")),
    ("a.pdb", pdb(PAIR[:1], "A") + pdb(PAIR[:1] + 1, "B") + pdb(PAIR[1:])),
    ("a.pdbqt", f"ROOT\n{pdb(PAIR[:1])}ENDROOT\nBRANCH 1 2\n{pdb(PAIR[1:])}ENDBRANCH 1 2\n"),
    ("a.pdbqt", f"{pdb(PAIR + 1)}ENDMDL\nMODEL 2\n{pdb(PAIR[:1])}END_RES\n{pdb(PAIR[1:])}"),
    ("a.pdb", f"ORIGX1      2.000000  0.000000  0.000000        9.00000\n{pdb(PAIR)}END\n"),
    ("a.txt", f"MODEL 1\n{pdb(PAIR + 1)}ENDMDL\nMODEL 2\n{pdb(PAIR)}TER\nENDMDL\nEND\n"),
]


@pytest.fixture
def no_extras(monkeypatch):
    for name in list(sys.modules):
        if name.split(".")[0] in ("ase", "gsd"):
            monkeypatch.setitem(sys.modules, name, None)


@pytest.mark.parametrize(("name", "data"), TABLES)
def test_the_right_columns_are_read_with_no_extra(no_extras, name, data):
    np.testing.assert_array_equal(read(name, data), PAIR)
    np.testing.assert_array_equal(read(name, data, (2, 3)), PAIR)


@pytest.mark.parametrize(("name", "data"), OF_OTHER_PROGRAMS)
def test_files_of_other_programs_give_their_own_numbers(name, data):
    np.testing.assert_array_equal(read(name, data), PAIR)


def test_a_flat_dump_has_two_columns():
    np.testing.assert_array_equal(read("a", dump("id x y", "2 4 5\n1 1 2")), PAIR[:, :2])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (dump("xs ys zs", "1 2 3"), "scaled positions needs ase.*'ase' extra"),
        (b"\xdf\x65" * 4, "GSD file needs gsd.*'gsd' extra"),
    ],
)
def test_a_missing_extra_is_named_with_the_format(no_extras, data, message):
    with pytest.raises(ImportError, match=message):
        read("a", data)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.txt", "id x y z\n1 1 2 3\n2 4 5 6\n1 1 2 3\n2 4 5 6", "id 1 is on several rows"),
        ("a.txt", "x y z x y z\n1 2 3 4 5 6", "names an axis twice"),
        ("a.txt", "bead a 1 2 3\nbead 4 5 6", "line 1 may be a title"),
        ("a.txt", "id type x y z\n1 1 2 3\n2 4 5 6", "fewer cells"),
        ("a.txt", "1 2 3\n4 5 6\nx y z\n7 8 9", "line 3 is a header that follows rows"),
        ("a.csv", "name,x,y,z\n#1,1,2,3\nb,4,5,6", "line 2 may be a comment"),
        ("a.csv", "x,y,r\n1,5,6,\n2,7,8,", "may be its first or its last"),
        ("a.xyz", "1\nid type x y z\nH 1 1 1 2 3", "names 5 columns, and line 3 has 6"),
        ("a.dump", dump("x y zs", "1 2 .3"), "no positions of one kind"),
        ("a.csv", 'name,r,x,y\n"a\nb",9,1,2\nc,9,4,5', "line 1 looks like a header"),
        ("a.csv", "id,x,y\n2,4,5\n1,1,2\n,5,7", "line 4 has the id ''"),
        ("a.csv", "name,x,y\na,4,5\nb,1,2\nTotal,5,7", "line 4 is a 'Total' row"),
        ("a.csv", "x,y\nnan,nan\n1,2", "line 2 has 'nan'"),
        ("a.xyz", "1\nname id xs ys zs\nH 1 .1 .2 .3", "names columns, but no x and y"),
        ("a.csv", "x;y\n1,234;0.5", "no mark for thousands"),
        ("a.xyz", "2\n\n1 1 1 2 3\n2 1 4 5 6", "does not say which are the coordinates"),
        ("a.xyz", "1\n\n1.5 2 3 0.5", "does not say which are the coordinates"),
        ("a.xyz", "1\nProperties=species:S:1:old_pos:R:3\nA 1 2 3", "lack pos:R:3"),
        ("a.xyz", "1\nProperties=a:S:1:b:R:1:pos:R:3\nA 9 9 1 2 3", "Properties declare 5"),
        ("a.xyz", f"{10**12}\n\nH 1 2 3", f"lacks some of its {10**12} rows"),
        ("a.xyz", f"1\nProperties=a:R:{10**12}:pos:R:3\nH 1 2 3", "Properties declare"),
        ("a.dump", dump("id vx vy vz", "1 1 2 3"), "names no positions"),
        ("a.dump", dump("id x y z", "1 1 2 3\n1 4 5 6"), "id 1 is on several rows"),
        ("a.dump", dump("x y z", "1 2 3").replace("\n1\n", f"\n{10**12}\n"), "and has 1"),
        ("a.dump", dump("x y z", "1 2 3") + "4 5 6\n", "claims 1 atoms and has 2"),
        ("a.data", data_file("", "1 1 1 2 3", 10**12), f"claims {10**12} atoms"),
        ("a.data", data_file("", "1 1 1 0 9 1.5 2 3", 1), "no known atom style"),
        ("a.cif", "1 2 3", "ASE cannot read frame -1"),
        ("a.pdb", pdb(PAIR).replace("5.0", "5.o"), "line 2 has .5.o00."),
        ("a.pdb", pdb(PAIR)[:-4], "line 2 .* cut short"),
        ("a.gro", gro(PAIR).replace("    2\n", f"{10**12}\n"), "GRO frame at line 2 lacks"),
        ("a.npy", npy_header((10**12, 3)), "would hold over"),
        ("a.npy", npy_header((10**30, 10**30)), "would hold over"),
        ("a.npy", npy_header((3, 3)), "ends before"),
        ("a.npy", npy(np.array([{}]), allow_pickle=True), "type object"),
        ("a.npy", npy(PAIR * 1j), "type complex"),
        ("a.gz", gzip.compress(b"1 2 3\n" * 99)[:-9], "does not unpack"),
        ("a.gsd", b"\xdf\x65" * 4, "gsd cannot read it"),
        ("a.txt", "", "no row of numbers"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_is_unclear_or_damaged_is_refused(name, data, message):
    with pytest.raises(ValueError, match=message):
        read(name, data)


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_any_frame_of_a_trajectory(name, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 150)  # so that frames straddle blocks
    data = TRAJECTORIES[name](FRAMES)
    expected = FRAMES.astype(np.float32) if name == "a.gsd" else FRAMES
    for frame in (0, 2, 4, -2, -5):
        np.testing.assert_array_equal(read(name, data, (4, 3), frame=frame), expected[frame])
    doubts = "ignore" if "column" in name else "error"
    np.testing.assert_array_equal(read(name, data, (4, 3), doubts=doubts), expected[-1])
    for frame in (5, -6):
        with pytest.raises(ValueError, match=f"frame is {frame}, and it holds 5 frames"):
            read(name, data, (4, 3), frame=frame)


def test_a_table_that_has_the_wanted_shape_is_not_split_by_its_frame_column():
    np.testing.assert_array_equal(read("a", "frame,x,y,z\n0,1,2,3\n1,4,5,6", (2, 3)), PAIR)


@pytest.mark.parametrize(
    "kind", ["xyz", "extxyz", "lammps-data", "proteindatabank", "gromacs", "vasp", "cif"]
)
def test_what_ase_writes_is_read_or_refused(kind):
    atoms = ase.Atoms("HO", PAIR, cell=[9, 9, 9], pbc=True, momenta=PAIR + 1)
    ase.io.write("a", atoms, format=kind)
    if kind in ("vasp", "cif"):
        with pytest.raises(ValueError, match="Cannot read the start"):
            sj.read_start("a")
    else:
        np.testing.assert_array_equal(sj.read_start("a"), PAIR / (10 if kind == "gromacs" else 1))


@pytest.mark.parametrize("name", ["POSCAR", "a.cif", "a@1.traj", "a.xsf", "a.vasp.gz"])
def test_other_formats_are_left_to_ase(name):
    atoms = ase.Atoms("HO", PAIR, cell=[9, 9, 9], pbc=True)
    ase.io.write(name.replace("@", ""), atoms)
    Path(name.replace("@", "")).rename(name)
    np.testing.assert_allclose(sj.read_start(name), PAIR)
    with pytest.raises(ValueError, match="ASE cannot read frame 3"):
        sj.read_start(name, frame=3)


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("array", [FRAMES[0], FRAMES[0, :, :2], FRAMES[0, 0], PAIR.astype(int)])
def test_what_pandas_writes(array, separator, index):
    data = pandas.DataFrame(array).to_csv(index=index, sep=separator)
    np.testing.assert_array_equal(read("a.csv", data, array.shape), array)
    if array.ndim == 2 and array.dtype == float:
        np.testing.assert_array_equal(read("a.csv", data), array)


def test_a_particle_at_0_1_2_is_kept():
    np.testing.assert_array_equal(read("a", "0 1 2\n3 4 5"), PAIR - 1)
    np.testing.assert_array_equal(read("a", "0,1,2\n3,4,5", (2, 3)), PAIR - 1)
    np.testing.assert_array_equal(read("a", "0.0,1.0,2.0\n3.0,4.0,5.0"), PAIR - 1)
    for data, shape in [("0,1,2\n3,4,5", None), ("0,1,2\n3.0,4.0,5.0", (2, 3))]:
        with pytest.warns(match="header from pandas"):
            np.testing.assert_array_equal(read("a", data, shape, doubts="always"), PAIR - 1)


def test_numbers_above_a_header_are_not_skipped_in_silence():
    data = "9 9 9\nx y z\n1 2 3\n4 5 6"
    with pytest.warns(match="numbers on line 1"):
        np.testing.assert_array_equal(read("a", data, doubts="always"), PAIR)
    np.testing.assert_array_equal(read("a", data, (2, 3)), PAIR)


def test_a_header_that_claims_more_frames_than_a_disk_holds():
    with pytest.raises(ValueError, match="header claims"):
        read("a.npy", npy_header((10**14, 2, 3)), (2, 3))


def test_a_gsd_frame_that_repeats_the_first():
    np.testing.assert_array_equal(read("a.gsd", hoomd([PAIR, PAIR + 1, PAIR])), PAIR)


def test_frames_before_a_torn_one_can_be_read():
    data = TRAJECTORIES["a.xyz"](FRAMES)[:-30]
    np.testing.assert_array_equal(read("a.xyz", data, frame=3), FRAMES[3])


@pytest.mark.parametrize("frame", [1.0, "last", None, True, np.zeros(2)])
def test_a_frame_must_be_a_whole_number(frame):
    with pytest.raises(ValueError, match="Pass a whole number"):
        read("a.txt", "1 2 3", frame=frame)


@pytest.mark.parametrize("write", [npy, lambda a: "\n".join(" ".join(map(str, r)) for r in a)])
def test_a_wrong_single_frame_is_not_quietly_a_trajectory(write):
    with pytest.raises(ValueError, match=r"shape \(4, 3\), and the model needs \(2, 3\)"):
        read("a", write(FRAMES[0]), (2, 3))
    with pytest.warns(match="read as 2 frames"):  # perhaps positions and velocities
        read("a", write(np.hstack([PAIR, PAIR])), (2, 3), doubts="always")
    with pytest.warns(match="read as 2 frames"):
        read("a", write(PAIR), (3,), doubts="always")
    with pytest.raises(ValueError, match="holds 1 frame.*pass shape"):
        read("a", write(PAIR), frame=1)


def test_three_axes_are_one_position_unless_a_frame_is_chosen():
    np.testing.assert_array_equal(read("a.npy", npy(FRAMES)), FRAMES)
    np.testing.assert_array_equal(read("a.npy", npy(FRAMES), FRAMES.shape), FRAMES)
    np.testing.assert_array_equal(read("a.npy", npy(FRAMES), frame=1), FRAMES[1])


@pytest.mark.parametrize("name", ["a.xyz", "a.npy"])
@pytest.mark.parametrize(("suffix", "packer"), [(".gz", gzip), (".bz2", bz2), (".xz", lzma)])
def test_compressed_files(name, suffix, packer):
    data = packer.compress(TRAJECTORIES[name](FRAMES))
    np.testing.assert_array_equal(read(name + suffix, data, (4, 3), frame=1), FRAMES[1])


def test_a_pipe():
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_text, args=["1 2 3\n4 5 6"], daemon=True).start()
    np.testing.assert_array_equal(sj.read_start("pipe"), PAIR)


@pytest.mark.long
@pytest.mark.parametrize("name", TRAJECTORIES)
def test_a_trajectory_is_never_held_whole(name, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 4096)
    frames = np.random.default_rng(0).uniform(1, 9, (800, 40, 3)).round(3)
    Path(name).write_bytes(TRAJECTORIES[name](frames))
    sj.read_start(name, (40, 3), frame=0)  # imports what it needs
    tracemalloc.start()
    try:
        found = sj.read_start(name, (40, 3), frame=799)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(found, frames[-1], rtol=1e-6)
    assert peak < 0.75 * Path(name).stat().st_size


@pytest.mark.parametrize("piece", ["1", " ", '"', "#", "(", "x y ", "=", "1,", "\u0301\u0323"])
def test_a_long_run_of_one_thing_takes_no_long_time(piece):
    run, began = piece * 20_000, time.process_time()
    for name, data in [
        ("a.txt", f"{run}!\n1 {run}!\n!"),
        ("a.xyz", f"1\nProperties={run} {run}\nH {run}! 2 3"),
        ("a.data", data_file("", f"1 1 !{run} 2 3", 1)),
    ]:
        with pytest.raises(ValueError, match="Cannot read the start"):
            read(name, data)
    assert time.process_time() - began < 2


def mutate(data, rng):
    pieces = [b"", b"\n", b" ", b",", b'"', b"#", b"-", b"\0", b"\xff", b"1e999", b"nan", b"9" * 13]
    for _ in range(rng.randint(1, 3)):
        at, choice = rng.randrange(min(len(data), rng.choice([400, 10**9])) + 1), rng.randrange(5)
        if choice == 0:
            data = data[:at] + rng.randbytes(1) + data[at + 1 :]
        elif choice == 1:
            data = data[:at] + rng.choice(pieces) + data[at + rng.randrange(4) :]
        elif choice == 2:
            data = data[:at]
        else:
            parts = data.splitlines(True) if choice == 3 else re.split(rb"(\s)", data)
            parts = parts or [b""]
            parts[rng.randrange(len(parts))] = rng.choice(rng.choice([parts, pieces]))
            data = b"".join(parts)
    return data


@pytest.mark.parametrize("count", [1500, pytest.param(12_000, marks=pytest.mark.long)])
def test_a_mutated_file_is_read_or_refused(count):
    samples = [(name, data.encode()) for name, data in TABLES + OF_OTHER_PROGRAMS]
    samples += [(name, write(np.array([PAIR] * 3))) for name, write in TRAJECTORIES.items()] * 2
    samples += [("a.xyz", packer.compress(b"1\n\nH 1 2 3")) for packer in (gzip, bz2, lzma)]
    refused = 0
    for seed in range(count):
        rng = random.Random(seed)
        name, data = rng.choice(samples)
        shape, began = rng.choice([None, (2, 3)]), time.process_time()
        try:
            data, frame = mutate(data, rng), rng.choice([-1, -1, 0, -2])
            found = read(name, data, shape, frame=frame, doubts="ignore")
            assert np.isfinite(found).all() and shape in (None, found.shape), seed
        except ValueError as error:
            # A cause and a cure, where a library's own message would be one sentence.
            assert re.search(r"(?s)^Cannot read the start .+\. [A-Z].+\.$", str(error)), seed
            refused += 1
        assert time.process_time() - began < 2, seed
    assert 0.05 * count < refused < 0.95 * count


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.txt", b"# three discs\n0 0\n 1.0e0   0\n.5 +0.866\n\n"),
        ("a.csv", "Run 7 of 2026\nid,X (µm),Y (µm)\n1,0,0\n2,1,0\n3,0.5,0.866\n".encode("cp1252")),
        ("a.csv", b',x,y\n0,0.0,0.0\n1,1.0,0.0\n2,"0.5","0.866"\n,,\n'),
        ("a.csv", b"x;y\r0;0\r1;0\r0,5;0,866\r"),
        ("a.tsv", "x\ty\n0\t0\n1\t\u22120\n0.5\t0.866\n".encode("utf-16")),
        ("a.csv", b",0,1\n0,0,0\n1,1,0\n2,0.5,0.866\n"),
        ("a.csv", b"# bonds 0,1 1,2\n0,0 # first\n1,0 # second\n0.5,0.866\n"),
        ("a.csv", b"x,y,note,by\n0,0,a,b\n1,0,,\n0.5,0.866,,\n"),
        ("a.txt", b"# id y x\n7 0 0\n8 0 1\n9 0.866 0.5\n"),
        ("a.txt", b"Frame 100\n0\t\t0\n1\t\t0\n0.5\t0.866\n"),
        ("a.txt", b"A 0 0\nA 1 0\nB 0.5 0.866\n"),
        ("a.txt", b"0, 0, 1, 0, 0.5, 0.866"),
        (
            "a.xyz",
            b"3\n\nH 9 9 9\nH 8 8 8\nH 7 7 7\n3\nlast frame\nH 0 0 0\nH 1 0 0\nH 0.5 0.866 0\n",
        ),
    ],
)
def test_tables_as_people_save_them(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    np.testing.assert_array_equal(sj.read_start(name, (3, 2)), TRIANGLE)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.csv", b"0,0\n1,o\n0.5,0.866\n", "line 2 has 'o' where a number belongs"),
        ("a.csv", b"0,0\n1\n0.5,0.866\n", "line 2 has 1 cells"),
        ("a.csv", b"0,1,0.5\n0,0,0.866\n", r"shape \(2, 3\), and the model needs \(3, 2\)"),
        ("a.txt", b"x y\n0 0 0.5\n1 0 0.5\n0.5 0.866 0.5\n", "Name every column"),
        ("a.txt", b"nan nan\n0 0\n1 0\n0.5 0.866\n", "line 1 has 'nan'"),
        ("a.csv", b"x,y\n#DIV/0!,0\n1,0\n0.5,0.866\n", "line 2 has '#DIV/0!'"),
        ("a.csv", b"0,0\n1,0\n0.5,(0.866)\n", r"line 3 has '\(0.866\)'"),
        ("a.csv", b"x,y\n", "no row of numbers"),
        ("a.xyz", b"3\n\nH 0 0 0\n", "lacks some of its 3 rows"),
        ("a.xlsx", b"PK\x03\x04\0\0", "not text"),
    ],
)
def test_unreadable_tables_are_named(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ValueError, match=message):
        sj.read_start(name, (3, 2))


def test_npy(tmp_path):
    np.save("a.npy", TRIANGLE)
    np.testing.assert_array_equal(sj.read_start("a.npy"), TRIANGLE)
