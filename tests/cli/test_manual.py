"""The manual holds together, and its guides do what they say."""

import os
import re
import signal
import socket
import sys
import tarfile

import pytest
from markdown_it import MarkdownIt

from tests.support.mounts import CHECKOUT, PATIENCE, execute, has_exited, wait_until
from tools.loopback.etcd import EtcdCluster

README = CHECKOUT / "README.md"
PAGES = sorted((CHECKOUT / "docs").rglob("*.md"))
GUIDES = sorted((CHECKOUT / "docs" / "guides").glob("*.md"))

NGINX_CONFIGURATION = """
    pid nginx.pid;
    events {}
    http {
        access_log off;
        client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
        uwsgi_temp_path temp; scgi_temp_path temp;
        include conf.d/*.conf;
    }
"""


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text())


def links(page):
    """The file and the heading of each link that stays in the repository."""
    inline = (child for token in tokens(page) for child in token.children or ())
    for token in inline:
        target = token.attrs.get("href") or token.attrs.get("src")
        if target and "://" not in target:
            path, _, heading = target.partition("#")
            yield (page.parent / path).resolve() if path else page, heading


def headings(page):
    parsed = tokens(page)
    titles = (parsed[n + 1].content for n, t in enumerate(parsed) if t.type == "heading_open")
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def blocks(page, language):
    return "".join(token.content for token in tokens(page) if token.info == language)


def test_every_link_leads_somewhere():
    pages = [README, *PAGES, CHECKOUT / "examples" / "README.md"]
    found = [(page.name, *link) for page in pages for link in links(page)]
    broken = [
        (name, str(target), heading)
        for name, target, heading in found
        if not target.exists() or (heading and heading not in headings(target))
    ]
    assert len(found) > len(pages) and broken == []


def test_the_readme_lists_every_page():
    assert set(PAGES) - {target for target, _ in links(README)} == set()


@pytest.mark.uncompiled
def test_the_sdist_holds_what_the_readme_needs(tmp_path):
    # In a copy, since building leaves files behind.
    source = tmp_path / "source"
    execute(
        "rsync",
        "-a",
        "--exclude=.*",
        "--exclude=*.egg-info",
        "--exclude=/build",
        f"{CHECKOUT}/",
        source,
    )
    build = f"from setuptools import build_meta; build_meta.build_sdist({str(tmp_path)!r})"
    execute(sys.executable, "-c", build, cwd=source)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        packed = {CHECKOUT / name.partition("/")[2] for name in archive.getnames()}
    needed = {target for page in (README, *PAGES) for target, _ in links(page)}
    needed |= {CHECKOUT / tool for tool in re.findall(r"tools/\w+", README.read_text())}
    needed |= {*CHECKOUT.glob("mount/*"), *CHECKOUT.glob("setup.py")}
    needed |= {path for kind in ("py", "pyi", "c") for path in CHECKOUT.glob(f"txfs/**/*.{kind}")}
    assert needed - packed == set()
    assert [path for path in packed if path.suffix in (".so", ".pyc")] == []


@pytest.fixture
def nginx(scratch):
    """The command for a running nginx that has its configuration in scratch/etc/nginx."""
    home = scratch / "etc" / "nginx"
    (home / "conf.d").mkdir(parents=True)
    (home / "nginx.conf").write_text(NGINX_CONFIGURATION)
    command = f"/usr/sbin/nginx -p {home} -c nginx.conf -e error.log"
    execute(*command.split())
    pid_file = home / "nginx.pid"
    pid = int(wait_until(lambda: pid_file.exists() and pid_file.read_text()))
    yield command
    os.kill(pid, signal.SIGTERM)
    assert has_exited(pid, PATIENCE)


@pytest.fixture
def etcd(scratch):
    """The mount option for a running etcd."""
    with EtcdCluster(scratch / "etcd") as cluster:
        yield cluster.options


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


@pytest.mark.parametrize("guide", GUIDES, ids=lambda guide: guide.stem)
def test_a_guide_prints_what_it_shows(guide, make_mount, scratch, request):
    """Its `sh` blocks are one script, and its `text` blocks are the output."""
    script = re.sub(r"(?<=[\s=])/(srv|var|etc)/", rf"{scratch}/\1/", blocks(guide, "sh"))
    script = script.replace("127.0.0.1:8080", free_address())
    if "nginx" in script:
        script = f'nginx() {{ {request.getfixturevalue("nginx")} "$@"; }}\n{script}'
    if "etcd=" in script:
        script = script.replace("etcd=http://127.0.0.1:2379", request.getfixturevalue("etcd"))
    (scratch / "srv").mkdir()
    store, path = next(iter(re.findall(r"txfs mount (\S+) (\S+)", script)), (None, None))
    mount = make_mount(store=store, path=path, mounted=False)
    if "mirror=" in script:
        mount.expect_log("alone, and no second copy|replaces the store's other side")
    environment = {"TXFS_LOG": str(mount.log), "no_proxy": "*", "XDG_STATE_HOME": str(scratch)}
    result = execute("sh", "-ec", script, cwd=CHECKOUT, env=environment, check=False, umask=0o22)
    mount.pid = mount.status()["pid"] if store else None
    assert (result.returncode, result.stdout) == (0, blocks(guide, "text")), result.stderr
