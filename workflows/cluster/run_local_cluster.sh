#!/bin/bash
# Run campaign.yaml as on a real cluster: PostgreSQL for AiiDA, and a one-node Slurm that is reached over SSH.
#
#   apt install postgresql slurmctld slurmd slurm-client munge openssh-server quantum-espresso quantum-espresso-data
#   sudo env "PATH=$PATH" workflows/cluster/run_local_cluster.sh
#
# The servers live in namespaces of their own, whose only network is a private loopback, and so cannot be reached from
# outside or outlive the script. Their files are in one temporary folder, which is kept only after a failure.
set -euo pipefail

if [[ ${1:-} != --inside ]]; then
    [[ $EUID == 0 ]] || { echo "Namespaces and Slurm need root. Run: sudo env \"PATH=\$PATH\" $0" >&2; exit 1; }
    exec unshare --net --mount --uts --ipc --pid --mount-proc --fork --kill-child bash "$0" --inside
fi
[[ $$ == 1 ]] || { echo 'Run this script without arguments.' >&2; exit 1; }

campaign=$(dirname "$(realpath "$0")")/campaign.yaml
PATH=$PATH:/usr/sbin:$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
for program in aiida-ilgf verdi lmp pw.x mpirun.openmpi initdb munged slurmctld slurmd sbatch sshd ssh-keygen ip; do
    command -v $program >/dev/null || { echo "$program is missing. See the head of $0." >&2; exit 1; }
done

folder=$(mktemp -d /tmp/ilgf-cluster.XXXXXX)
chmod 755 "$folder"
cd "$folder"
export HOME=$folder AIIDA_PATH=$folder SLURM_CONF=$folder/slurm.conf OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
mkdir -m 700 .aiida .ssh postgres slurm-state slurm-spool work

# The kernel ends all that is left in the namespace when this shell exits.
finish() {
    local status=$?
    timeout 60 verdi daemon stop >/dev/null 2>&1 || true
    runuser -u postgres -- "$(command -v pg_ctl)" -D "$folder/postgres" -m fast stop >/dev/null 2>&1 || true
    if [[ $status == 0 ]]; then rm -rf "$folder"; else echo "Failed. The logs are in $folder." >&2; fi
}
trap finish EXIT
trap 'exit 130' INT TERM

wait_until() { # SECONDS COMMAND...
    local end=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < end)) || { echo "Gave up waiting for: ${*:2}" >&2; return 1; }
        sleep $(($1 > 100 ? 20 : 1))
    done
}

hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # without a second address, Slurm's look-ups take IPv4 to be off
mount -t tmpfs tmpfs /run
mkdir /run/sshd

echo '== 1. PostgreSQL'
chown postgres postgres
runuser -u postgres -- "$(command -v initdb)" -D postgres -U aiida --auth=trust --locale=C.UTF-8 --no-sync >initdb.log
runuser -u postgres -- "$(command -v pg_ctl)" -D postgres -l postgres/log -w start \
    -o "-h 127.0.0.1 -p 15432 -k $folder/postgres" >/dev/null
createdb -h 127.0.0.1 -p 15432 -U aiida aiida

echo '== 2. Slurm and SSH'
(umask 077 && head -c 128 /dev/urandom >munge.key)
munged --key-file="$folder/munge.key" --socket="$folder/munge.socket" --pid-file="$folder/munge.pid" \
    --log-file="$folder/munge.log" --seed-file="$folder/munge.seed"
cat >slurm.conf <<EOF
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
AuthInfo=socket=$folder/munge.socket
StateSaveLocation=$folder/slurm-state
SlurmdSpoolDir=$folder/slurm-spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=3
PartitionName=trial Nodes=localhost State=UP
EOF
slurmctld
slurmd
node_is_idle() { [[ $(sinfo --noheader --format=%t) == idle ]]; }
wait_until 60 node_is_idle

ssh-keygen -q -t ed25519 -N '' -f host_key
ssh-keygen -q -t ed25519 -N '' -f .ssh/key
echo "[127.0.0.1]:10022 $(cat host_key.pub)" >.ssh/known_hosts
cat >.ssh/config <<EOF
Host cluster
    HostName 127.0.0.1
    Port 10022
    User root
    IdentityFile $folder/.ssh/key
    IdentityAgent none
    UserKnownHostsFile $folder/.ssh/known_hosts
EOF
cat >sshd_config <<EOF
ListenAddress 127.0.0.1:10022
HostKey $folder/host_key
PidFile $folder/sshd.pid
AuthorizedKeysFile $folder/.ssh/key.pub
AuthenticationMethods publickey
StrictModes no
SetEnv SLURM_CONF=$SLURM_CONF HOME=$folder
Subsystem sftp internal-sftp
EOF
"$(command -v sshd)" -f sshd_config -E "$folder/sshd.log"

echo '== 3. The profile'
verdi profile setup core.psql_dos --non-interactive --profile-name trial --set-as-default --broker core.zeromq \
    --email aiida@localhost --first-name Trial --last-name User --institution None \
    --database-hostname 127.0.0.1 --database-port 15432 --database-name aiida \
    --database-username aiida --database-password unused --repository-uri "file://$folder/repository"
verdi daemon start # it brings the broker, which even the test of a connection needs

echo '== 4. The computer and its codes'
# Debian's pw.x needs Open MPI, and the wheel of LAMMPS brings another mpirun.
mpirun='mpirun.openmpi --allow-run-as-root --bind-to none --mca oob_tcp_if_include lo --mca mpi_yield_when_idle 1'
verdi computer setup --non-interactive --label cluster --hostname cluster --transport core.ssh_async \
    --scheduler core.slurm --work-dir "$folder/work" --mpiprocs-per-machine 1 \
    --mpirun-command "$mpirun -np {tot_num_mpiprocs}" \
    --prepend-text 'export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1'
verdi computer configure core.ssh_async cluster --non-interactive --host cluster --safe-interval 0.5 \
    --no-use-login-shell
verdi run /dev/stdin <<<'load_computer("cluster").set_minimum_job_poll_interval(1)'
verdi computer test cluster | tee test.txt
grep -q 'tests succeeded' test.txt
verdi code create core.code.installed --non-interactive --label pw --computer cluster \
    --default-calc-job-plugin quantumespresso.pw --filepath-executable "$(command -v pw.x)"
verdi code create core.code.installed --non-interactive --label lmp --computer cluster \
    --default-calc-job-plugin ilgf.lammps --filepath-executable "$(command -v lmp)"

echo '== 5. The campaign'
aiida-ilgf campaign plan "$campaign"
aiida-ilgf campaign submit "$campaign"
has_ended() {
    local active="attributes->>'process_state' IN ('created', 'waiting', 'running')"
    [[ $(psql -h 127.0.0.1 -p 15432 -U aiida -Atc "SELECT count(*) FROM db_dbnode WHERE $active") == 0 ]]
}
wait_until 1800 has_ended
aiida-ilgf campaign status "$campaign" | tee status.txt
aiida-ilgf campaign export "$campaign"

echo '== 6. The checks'
grep -qx 'cluster-trial: 2 done' status.txt
echo 'Jobs by what they asked of Slurm:'
find work -name _aiidasubmit.sh -exec awk '/^#SBATCH --(ntasks|time)/ {printf "%s ", $2} END {print ""}' {} \; |
    sort | uniq -c
echo 'Runs of pw.x by their ranks and pools:'
find work -name aiida.out -exec grep -hE 'Parallel version|K-points division' {} + | sort | uniq -c | tee mpi.txt
grep -qE 'running on +2 processor' mpi.txt
grep -qE 'npool += +2$' mpi.txt
echo 'The campaign has run on PostgreSQL, and on Slurm over SSH.'
