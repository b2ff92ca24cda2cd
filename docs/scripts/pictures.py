"""Run the tutorial, and save what each block shows as the picture that follows it."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

PAGE = Path(__file__).parents[1] / "tutorial.md"
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n!\[[^\]]*\]\(([^)]*)\))?", re.DOTALL)


def main():
    plt.switch_backend("agg")
    plt.rcParams["figure.figsize"] = 5.5, 4
    names = {}
    for code, picture in BLOCK.findall(PAGE.read_text()):
        exec(code.replace("plt.show()", ""), names)
        if picture:
            plt.savefig(PAGE.parent / picture, dpi=100, bbox_inches="tight")
            plt.close()


if __name__ == "__main__":
    main()
