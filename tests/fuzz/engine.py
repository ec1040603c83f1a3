"""One target under atheris, in a process of its own: `engine NAME SECONDS SEED FOLDER`.

A finding does not end the run. The shortest input is kept for each place that raised.
"""

import ast
import atexit
import json
import os
import re
import sys
import time
import traceback
from importlib.util import find_spec
from pathlib import Path

import atheris


def dictionary(modules):
    """Their short constants, the words in their patterns, and the names of their fields."""
    words = set()
    for module in modules:
        for node in ast.walk(ast.parse(Path(find_spec(module).origin).read_bytes())):
            if isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                words.add(node.target.id.encode())
            elif isinstance(node, ast.Constant) and isinstance(node.value, str | bytes):
                text = node.value if isinstance(node.value, bytes) else node.value.encode()
                if len(text) <= 16:
                    words.add(text)
                elif b" the " not in text:
                    words.update(re.findall(rb"[A-Za-z_]{3,30}", text))
    odd = "1e999", "-0", "nan", "inf", "9" * 40, "\\ud800", "\\u0000", "\u0663", "\xb2", "\r\n"
    words |= {text.encode() for text in odd}
    return "".join('"' + "".join(f"\\x{b:02x}" for b in w) + '"\n' for w in sorted(words) if w)


def main(name, seconds, seed, folder):
    with atheris.instrument_imports(include=["edge", "protocols"], enable_loader_override=False):
        from tests.fuzz.target import MAX_INPUT, TooSlow, all_targets, check, stretch

        target = all_targets()[name]
        seeds = list(target.seeds())
        for data in seeds:  # what is imported on first use is instrumented too
            target.take(data)
    (corpus := folder / "corpus").mkdir(exist_ok=True)
    for number, data in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(data)
    (folder / "words").write_text(dictionary(target.sources))
    findings, inputs, end = {}, 0, time.process_time() + seconds

    def take(data):
        nonlocal inputs
        inputs, data = inputs + 1, stretch(data, target.most)
        try:
            check(target, data)
        except (Exception, TooSlow) as error:  # noqa: BLE001
            places = traceback.extract_tb(error.__traceback__)
            *_, place = (
                p for p in places if "site-packages" not in p.filename and p.name != "too_slow"
            )
            key = f"{type(error).__name__}-{Path(place.filename).stem}-{place.lineno}"
            if len(data) < findings.get(key, sys.maxsize):
                findings[key] = len(data)
                (folder / f"{key}.input").write_bytes(data)
                (folder / f"{key}.txt").write_text(traceback.format_exc(), errors="replace")
        if time.process_time() > end:  # libFuzzer's own limit is by the wall clock
            (folder / "result").write_text(json.dumps([inputs, sorted(findings)]))
            atexit._run_exitfuncs()
            os._exit(0)

    options = {"seed": seed, "dict": folder / "words", "max_len": MAX_INPUT, "timeout": 86400}
    options |= {"rss_limit_mb": 1024, "artifact_prefix": f"{folder}/"}
    atheris.Setup([name, str(corpus), *(f"-{k}={v}" for k, v in options.items())], take)
    atheris.Fuzz()


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4]))
