"""What `diff` lists, and that its patch turns the old tree into the new."""

import contextlib
import mmap
import os
import random
import shutil

import pytest

from tests.support.mounts import execute
from tests.support.posix import ODD_NAMES, USER, acting_as, listed
from tools.differential.calls import EXCHANGE, renameat2
from tools.differential.trees import describe

START = """
    mkdir -p d/sub e empty; seq 20 > a; seq 5 30 > b; : > nothing; ln -s a link
    echo f > d/f; echo g > d/sub/g; echo other > e/f; echo h > h1; ln h1 d/h2
"""
SWAP = "swap() { mv -T $1 swapped; mv -T $2 $1; mv -T swapped $2; }; "
CASES = {
    "cat a; ls -R": [],
    "echo x > t; rm t; mkdir u; rmdir u": [],
    "mv a z; mv z a; chmod 700 b; chmod 644 b": [],
    "setfattr -n user.x b; setfattr -x user.x b": [],
    "ln a z; rm a; mv z a": [],
    "echo x > d/new; : > d/void; ln -s ../a d/l": ["A d/l", "A d/new", "A d/void"],
    "rm a nothing link": ["D a", "D link", "D nothing"],
    "sed -i s/^7/seven/ a": ["M a"],
    "printf 'no newline' >> a": ["M a"],
    "touch a; chmod +x b; chown 1 nothing; setfattr -n user.x e/f": [
        *("M a", "M b", "M e/f", "M nothing")
    ],
    "chmod 700 d; setfattr -n user.x e": ["M d", "M e"],
    "touch -r a t; s=$(wc -c < a); : > a; truncate -s $s a; touch -r t a; rm t": ["M a"],
    "ln -sf b link": ["M link"],
    "mv a z": ["R a -> z"],
    "mv link z": ["R link -> z"],
    "mv a z; echo x >> z": ["R a -> z", "M z"],
    "mv a z; chmod +x z": ["R a -> z", "M z"],
    "mv a z; echo x > a": ["A a", "R a -> z"],
    "mv a b": ["D b", "R a -> b"],
    "mv b c; mv a b": ["R a -> b", "R b -> c"],
    "swap a b": ["R b -> a", "R a -> b"],
    "mv a z; rm z": ["D a"],
    "mv d z": ["R d -> z"],
    "mv d z; echo x >> z/sub/g; rm z/f; echo n > z/n": [
        *("D d/f", "R d -> z", "A z/n", "M z/sub/g")
    ],
    "mv d z; mv z/sub y": ["R d/sub -> y", "R d -> z"],
    "mv d z; mkdir d; mv z/f d": ["A d", "R d/f -> d/f", "R d -> z"],
    "mv e z; mkdir e; mv z/f e": ["A e", "R e/f -> e/f", "R e -> z"],
    "mv d z; rm z/f; mkdir d; echo x > d/f": ["A d", "D d/f", "A d/f", "R d -> z"],
    "rm -r e; mv d e": ["D e", "R d -> e", "D e/f"],
    "swap d e": ["R e -> d", "R d -> e"],
    "rm -r e; mkdir e; echo x > e/f": ["D e", "A e", "M e/f"],
    "mv e/f t; rmdir e; mkdir e; mv t e/f": ["D e", "A e"],
    "rm a; mkdir a; echo x > a/x": ["D a", "A a", "A a/x"],
    "rm -r e; echo x > e": ["D e", "A e", "D e/f"],
    "rm a; ln -s b a": ["D a", "A a"],
    "rm link; echo x > link": ["D link", "A link"],
    "mkfifo z": ["A z"],
    "ln a z": ["A z"],
    "rm h1": ["D h1"],
    "echo x >> h1": ["M d/h2", "M h1"],
    "ln h1 z; echo x >> z": ["M d/h2", "M h1", "A z"],
    "mv h1 z; echo x >> z": ["M d/h2", "R h1 -> z", "M z"],
    "sed -i s/h/x/ h1": ["M h1"],
}
BINARY = next(script for script in CASES if "truncate" in script)
# GNU patch cannot make a file where one has moved away, nor swap a file for a directory.
ONLY_FOR_GIT = {"mv a z; echo x > a", "rm a; mkdir a; echo x > a/x", "rm -r e; echo x > e"}


def shell(script, directory):
    execute("sh", "-ec", f"umask 022; {SWAP}{script}", cwd=directory)


def as_patched(root):
    """What a patch can carry: files and symbolic links, and whether they are executable."""
    return {
        name: (entry.facts.mode[0], entry.facts.mode[3], entry.contents)
        for name, entry in describe(root).items()
        if entry.facts.mode[0] in "-l"
    }


def require_that_it_applies(mount, view, home, scratch, tools=("git", "patch"), patch=None):
    changes = mount.ctl("diff --patch", view)["changes"]
    patch = patch or "".join(change["patch"] for change in changes)
    wanted = as_patched(view / home.name)
    for tool in tools:
        shutil.rmtree(copy := scratch / tool, ignore_errors=True)
        shutil.copytree(home, copy / home.name, symlinks=True)
        if patch:
            command = ["git", "apply"] if tool == "git" else ["patch", "-p1", "--force", "--binary"]
            execute(*command, cwd=copy, input=os.fsencode(patch), text=False)
        (copy / home.name).mkdir(exist_ok=True)
        assert as_patched(copy / home.name) == wanted, f"{tool}:\n{patch}"


@pytest.mark.parametrize("script", CASES)
def test_a_transaction_and_its_snapshots_show(shared_mount, home, scratch, script):
    mount = shared_mount
    shell(START, home)
    mount.ctl(f"snapshot create {home.name}-old")
    view = mount.begin()
    shell(script, view / home.name)
    changes = mount.ctl("diff --patch", view)["changes"]
    assert [line.replace(f"{home.name}/", "") for line in listed(changes)] == CASES[script]
    if script == BINARY:
        assert changes[0]["patch"] == f"Binary file: {home.name}/a\n"
    else:
        tools = ("git",) if script in ONLY_FOR_GIT else ("git", "patch")
        require_that_it_applies(mount, view, home, scratch, tools)
    mount.commit(view)
    mount.ctl(f"snapshot create {home.name}-new")
    assert mount.ctl(f"snapshot diff {home.name}-old {home.name}-new --patch")["changes"] == changes


def test_the_printed_patch_applies_with_odd_names(shared_mount, home, scratch):
    for name in ODD_NAMES:
        for directory in "edited", "deleted", "moved", "carried":
            (home / directory).mkdir(exist_ok=True)
            (home / directory / name).write_text("one\r\ntwo\n")
    view = shared_mount.begin()
    inside = view / home.name
    (inside / "carried").rename(inside / "new\nplace")
    for name in ODD_NAMES:
        (inside / "edited" / name).write_text("one\r\nthree")
        (inside / "deleted" / name).unlink()
        (inside / "moved" / name).rename(inside / name)
    printed = shared_mount.txfs("diff", view.name, "--patch", text=False).stdout
    require_that_it_applies(shared_mount, view, home, scratch, ("git",), os.fsdecode(printed))


def scramble(root, chance, steps):
    def path():
        return root.joinpath(*chance.choices("abc", k=chance.randint(1, 3)))

    def edit(file):
        lines = file.read_text().splitlines() if file.exists() else []
        lines.insert(chance.randint(0, len(lines)), str(chance.random()))
        file.write_text("\n".join(lines) + chance.choice(["", "\n"]))

    actions = [
        *[lambda: path().mkdir(), lambda: edit(path()), lambda: path().rename(path())] * 3,
        lambda: renameat2(path(), path(), EXCHANGE),
        lambda: os.link(path(), path(), follow_symlinks=False),
        lambda: path().symlink_to(f"/nowhere/{chance.random()}"),
        lambda: path().unlink(),
        lambda: path().touch(),
        lambda: path().chmod(0o755),
        lambda: shutil.rmtree(path()) if chance.random() < 0.3 else None,
    ]
    for _ in range(steps):
        with contextlib.suppress(OSError):
            chance.choice(actions)()


@pytest.mark.parametrize("seed", range(int(os.environ.get("TXFS_DIFF_SEEDS", 12))))
def test_the_patch_of_random_changes_applies(shared_mount, home, scratch, seed):
    chance = random.Random(seed)
    scramble(home, chance, 120)
    for directory in sorted(home.rglob("*"), reverse=True):  # A patch knows no empty directories.
        with contextlib.suppress(OSError):
            directory.rmdir()
    view = shared_mount.begin()
    scramble(view / home.name, chance, 60)
    require_that_it_applies(shared_mount, view, home, scratch, ("git",))


def test_what_a_patch_leaves_out(shared_mount, home):
    view = shared_mount.begin()
    (view / home.name / "binary").write_bytes(b"a\0b")
    (view / home.name / "fits").write_text("x" * (1 << 20))
    (view / home.name / "large").write_text("x" * (1 << 20) + "x")
    binary, fits, large = (
        one["patch"] for one in shared_mount.ctl("diff --patch", view)["changes"]
    )
    assert binary == f"Binary file: {home.name}/binary\n" and "x" * (1 << 20) in fits
    assert large == f"Too large to show: {home.name}/large\n"


def test_the_root_can_change(mount):
    view = mount.begin()
    view.chmod(0o700)
    assert listed(mount.ctl("diff --patch", view)["changes"]) == ["M ."]


def test_a_diff_leaves_out_what_others_committed(shared_mount, home):
    shell(START, home)
    view = shared_mount.begin()
    shell("echo x >> a", view / home.name)
    shell("echo y >> b; rm h1; echo z > z", home)
    assert listed(shared_mount.ctl("diff", view)["changes"]) == [f"M {home.name}/a"]


def test_a_diff_holds_stores_through_a_mapping_that_is_still_open(shared_mount, home):
    (home / "f").write_text("old\n")
    view = shared_mount.begin()
    with open(view / home.name / "f", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:3] = b"new"
        [change] = shared_mount.ctl("diff --patch", view)["changes"]
    assert change["patch"].endswith("@@ -1 +1 @@\n-old\n+new\n")


def test_a_diff_shows_a_user_nothing_that_they_could_not_find(shared_mount, home):
    script = """
        chmod 777 .; mkdir -m 711 unlisted; mkdir -m 700 closed; echo secret > unlisted/secret1
        echo shared > shared; chmod 666 shared; ln shared unlisted/secret2; ln shared closed/secret3
        echo secret > private; chmod 622 private
    """
    shell(script, home)
    with acting_as(USER):
        view = shared_mount.begin()
        inside = view / home.name
        for name in "shared", "private":
            (inside / name).write_text("mine")
        for name in "unlisted", "closed":
            (inside / name).rename(inside / f"{name}2")
        reply = shared_mount.ctl("diff --patch", view)
    assert "secret" not in str(reply) and "-shared" in str(reply) and len(reply["changes"]) == 4


@pytest.mark.parametrize(
    "script",
    ["setfacl -n -m u:5:r,m::r d/f", "setfacl -m d:u:5:r d", "fallocate -p -o 4K -l 4K d/f"],
)
def test_an_acl_or_a_hole_is_a_change_though_mode_and_times_stay(shared_mount, home, script):
    execute("sh", "-ec", "mkdir d; seq 9999 > d/f; chmod 644 d/f; touch -d @9 d/f", cwd=home)
    shared_mount.ctl(f"snapshot create {home.name}.old")
    view, path = shared_mount.begin(), script.split()[-1]
    execute("sh", "-ec", f"{script}; touch -d @9 {path}", cwd=view / home.name)
    own = shared_mount.ctl("diff", view)["changes"]
    shared_mount.commit(view)
    shared_mount.ctl(f"snapshot create {home.name}.new")
    assert listed(own) == [f"M {home.name}/{path}"]
    assert shared_mount.ctl(f"snapshot diff {home.name}.old {home.name}.new")["changes"] == own
