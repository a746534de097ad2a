"""`ngdiag explore`."""

import contextlib
from typing import Any

import click

from ngdiag._cli.options import reading_options, variables_option


@click.command("explore")
@click.argument("files", nargs=-1)
@variables_option
@reading_options
@click.option("--port", type=int, default=0, help="The port to listen on.  [default: a free one]")
@click.option("--no-browser", is_flag=True, help="Only print the address.")
def command(
    files: tuple[str, ...], variables: list[str] | None, port: int, no_browser: bool, **stated: Any
) -> None:
    """Browse maps in a browser, and click a point to see its members.

    FILES are read as by `ngdiag inspect`. With none, it shows the synthetic ensemble. Only this
    machine can reach the page; Ctrl-C stops it.
    """
    import threading
    import webbrowser

    from ngdiag._demo import demo_ensemble
    from ngdiag._io.opening import open_ensemble
    from ngdiag._viewer import explore, require_extra

    require_extra()
    if not files and (variables or any(stated.values())):
        raise click.UsageError("The options for reading need FILES.")
    ensemble = open_ensemble(files, variables, **stated) if files else demo_ensemble()
    viewer = explore(ensemble, stated["member_dim"], port=port)
    with contextlib.suppress(KeyboardInterrupt):
        click.echo(viewer.url)
        click.echo("Open this address in a browser. Ctrl-C stops the viewer.", err=True)
        if not no_browser:  # a browser in the terminal would not return
            threading.Thread(target=webbrowser.open, args=[viewer.url], daemon=True).start()
        viewer.wait()
