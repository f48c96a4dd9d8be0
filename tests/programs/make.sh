#!/usr/bin/env bash
# Write the files in this folder with PLUMED 2.10 and GROMACS 2026, both from conda-forge.
# The tests only read them. Walkers race each other, so those files differ from run to run.
#
#     bash make.sh [FOLDER [SEED [LENGTH]]]     # LENGTH multiplies the number of steps
set -euo pipefail
out=$(realpath "${1:-$(dirname "$0")}") seed=${2:-0} length=${3:-1}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

# Langevin dynamics at kT = 1 on F = 5 (x² - 1)² + x. The arguments: a name, a seed, steps, a bias.
pesmd() {
    cat > "$1.dat" <<END
UNITS NATURAL
d: DISTANCE ATOMS=1,2 COMPONENTS
x: COMBINE ARG=d.x PERIODIC=NO
f: CUSTOM ARG=x FUNC=5*(x^2-1)^2+x PERIODIC=NO
BIASVALUE ARG=f
$4
END
    printf '%s\n' "temperature 1" "tstep 0.005" "friction 0.2" "dimension 1" "ipos -1" \
        "periodic false" "idum $((10 * seed + $2))" "nstep $(($3 * length))" "plumed $1.dat" |
        plumed pesmd > "$1.log"
}
hills="METAD ARG=x SIGMA=0.15 PACE=200 TEMP=1 FMT=%10.5f GRID_MIN=-2.5 GRID_MAX=2.5"
tempered="$hills HEIGHT=0.4 BIASFACTOR=8"

pesmd one 1 160000 "m: $tempered FILE=HILLS.one GRID_WFILE=bias.grid GRID_WSTRIDE=160000
PRINT ARG=x,m.bias STRIDE=100 FMT=%.4f FILE=COLVAR.one"
pesmd other 2 160000 "$tempered FILE=HILLS.other"
pesmd interval 3 240000 "$hills HEIGHT=0.1 INTERVAL=-0.9,0.9 FILE=HILLS.interval"
mkdir walkers
for w in 0 1 2 3; do
    pesmd "walker$w" $((5 + w)) 60000 \
        "$tempered WALKERS_N=4 WALKERS_ID=$w WALKERS_DIR=walkers WALKERS_RSTRIDE=2000" &
done
wait
for w in 0 1 2 3; do cp "walkers/HILLS.$w" "HILLS.walker$w"; done

# Three atoms at 300 K. With r the first bond in nm and θ the angle in radians,
# F = ½ 400 (r - 0.5)² + ½ 60 (θ - 110°)² - kT log(r² sin θ), in kJ/mol.
cat > topol.top <<END
[ defaults ]
1 1
[ atomtypes ]
A 10 0 A 0 0
[ moleculetype ]
M 2
[ atoms ]
1 A 1 M A 1
2 A 1 M B 2
3 A 1 M C 3
[ bonds ]
1 2 1 0.5 400
2 3 1 0.5 2000
[ angles ]
1 2 3 1 110 60
[ system ]
Three atoms
[ molecules ]
M 1
END
cat > conf.gro <<END
Three atoms
3
    1M        A    1   2.500   2.000   2.000
    1M        B    2   2.000   2.000   2.000
    1M        C    3   1.829   2.470   2.000
   5.0 5.0 5.0
END
printf '[ System ]\n1 2 3\n[ A ]\n1\n[ B ]\n2\n[ C ]\n3\n' > index.ndx
window=0
for r in 0.35 0.5 0.65; do
    for angle in 60 110 160; do
        cat > run.mdp <<END
integrator = sd
dt = 0.004
nsteps = $((20000 * length))
ld-seed = $((100 * seed + window))
tc-grps = System
tau-t = 0.2
ref-t = 300
comm-mode = none
verlet-buffer-tolerance = -1
pull = yes
pull-nstxout = 100
pull-nstfout = 100
pull-ngroups = 3
pull-ncoords = 2
pull-group1-name = A
pull-group2-name = B
pull-group3-name = C
pull-coord1-geometry = distance
pull-coord1-groups = 2 1
pull-coord1-init = $r
pull-coord1-k = 800
pull-coord2-geometry = angle
pull-coord2-groups = 2 1 2 3
pull-coord2-init = $angle
pull-coord2-k = 30
END
        gmx grompp -f run.mdp -n index.ndx -o run.tpr -maxwarn 2 > grompp.log 2>&1
        gmx mdrun -nt 1 -deffnm run -px "w${window}_pullx" -pf "w${window}_pullf" > mdrun.log 2>&1
        window=$((window + 1))
    done
done

# The comments of GROMACS name the machine's folders.
sed -i '/^#/d' ./*.xvg
for file in HILLS.* COLVAR.one bias.grid ./*.xvg; do
    gzip -9nc "$file" > "$out/$(basename "$file").gz"
done
