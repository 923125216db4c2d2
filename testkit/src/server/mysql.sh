# Runs one throwaway MySQL or MariaDB server. Arguments: the server, the program that creates its
# files, and its own folder.
#
# Each line of input is an order, answered with an exit status. The input ends when the process that
# gives the orders does, however it dies, and then the server is killed and its folder removed.
daemon=$1
install=$2
folder=$3
server=
trap '' PIPE

# Each server needs a temporary folder of its own, since it clears out what it finds there.
with_files() {
    program=$1
    shift
    exec "$program" --no-defaults --datadir="$folder/data" --tmpdir="$folder/tmp" \
        --skip-name-resolve --innodb-use-native-aio=0 "$@"
}

ready() {
    grep -c 'ready for connections' "$folder/log"
}

start() {
    before=$(ready)
    with_files "$daemon" --socket="$folder/socket" --pid-file="$folder/pid" "$@" &
    server=$!
    until [ "$(ready)" -gt "$before" ]; do
        kill -0 "$server" || { server=; return 1; }
        sleep 0.05
    done
}

end() {
    [ -n "$server" ] && kill -s "$1" "$server" && wait "$server"
    server=
}

while read -r order settings; do
    case $order in
        create)
            mkdir "$folder/tmp"
            (with_files "$install" --innodb-flush-log-at-trx-commit=0 $settings)
            ;;
        start) start $settings ;;
        stop) end TERM ;;
        kill) end KILL ;;
    esac </dev/null >>"$folder/log" 2>&1
    echo $?
done

end KILL
rm -rf "$folder"
