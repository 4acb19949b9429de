from benchmarks.common import main
from benchmarks.own_data.large import large
from benchmarks.own_data.real import fmd
from benchmarks.own_data.verdicts import verdicts
from benchmarks.own_data.ways import ways

main(ways, verdicts, fmd, large)
