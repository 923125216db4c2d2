# Runs one throwaway PostgreSQL server. Arguments: the folder of its programs, and its own folder.
#
# Each line of input is an order, answered with an exit status. The input ends when the process that
# gives the orders does, however it dies, and then the server is stopped and its folder removed.
programs=$1
folder=$2
trap '' PIPE

control() {
    "$programs/pg_ctl" --pgdata "$folder/data" --log "$folder/log" --wait "$@"
}

# Sends SIGKILL to the server and its children. It is stopped first, so that it makes no more.
crash() {
    read -r server <"$folder/data/postmaster.pid" && kill -s STOP "$server" || return
    processes="$(pgrep -P "$server") $server"
    kill -s KILL $processes
    for process in $processes; do
        while ps -o stat= -p "$process" | grep -qv Z; do sleep 0.02; done
    done
    # Until somebody reaps the server, this file would say that it still runs.
    rm "$folder/data/postmaster.pid"
}

while read -r order settings; do
    case $order in
        create)
            "$programs/initdb" --pgdata "$folder/data" --username postgres --auth trust \
                --encoding UTF8 --locale C --no-sync
            ;;
        start) control start --options "$settings" ;;
        stop) control stop --mode fast ;;
        kill) crash ;;
    esac </dev/null >>"$folder/log" 2>&1
    echo $?
done

control stop --mode immediate >/dev/null
rm -rf "$folder"
