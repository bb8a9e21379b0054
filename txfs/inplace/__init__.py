"""An ordinary directory as the home of the files: `txfs run --dir`, `recover`, `adopt`, `eject`."""
