"""`./run benchmark NAME [OPTIONS]`. Run nothing else beside those that measure time."""

import importlib
import sys

BENCHMARKS = {
    "speed": "our solve times beside the peers'",
    "scaling": "time and memory at ten times the size",
    "recovery": "success rates, and the fewest measurements for each method",
    "priors": "how many measurements a support and non-negativity save",
    "verdicts": "how often the verdict is wrong",
    "patterns": "single patterns beside plain shrinkwrap, and their verdicts",
    "focus": "focus series and pupils beside the usual methods, and their verdicts",
    "focus_measured": "the same on a measured cell and bead, with pictures",
    "scans": "scans' errors and verdicts, simulated and measured",
    "scan_speed": "scans' times beside the peers' and beside bare transforms, and large scans",
    "fourier": "Fourier ptychography beside PtyLab, the blood smears, and its verdict",
    "files": "how reading time grows; peers' own files",
    "paper": "the paper's experiments, with their figures",
    "service": "latency, throughput, load and limits through HTTP",
    "live": "a scan at 100 frames a second: the lag of its preview, and kills",
    "large_files": "the memory that a large scan takes in the client, API and worker",
    "page": "how smoothly the page pans a result of 4096 x 4096 pixels",
    "faults": "500 jobs through 150 kills",
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in BENCHMARKS:
        sys.exit("\n".join(f"{name:10} {meaning}" for name, meaning in BENCHMARKS.items()))
    importlib.import_module(f"benchmarks.{sys.argv[1]}").main(sys.argv[2:])
