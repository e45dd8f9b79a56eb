"""Prints the skipped tests in a folder of JUnit files, as GoogleTest and pytest write them."""

import sys
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree


def skips(path: Path) -> Iterator[str]:
    for case in ElementTree.parse(path).iter("testcase"):
        for skip in case.iter("skipped"):
            reason = skip.get("message", "")
            # Of a file that it skips whole, pytest gives the reason only in the element's text.
            if reason == "collection skipped":
                reason = skip.text or reason
            name = ".".join(filter(None, [case.get("classname"), case.get("name")]))
            yield f"{path.stem}: {name}: {' '.join(reason.split()) or 'no reason was given'}"


def main() -> None:
    found = [line for path in sorted(Path(sys.argv[1]).glob("*.xml")) for line in skips(path)]
    print(f"Skipped tests: {len(found)}", *found, sep="\n  ")


if __name__ == "__main__":
    main()
