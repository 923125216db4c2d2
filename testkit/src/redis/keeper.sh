# Runs one throwaway Redis server. Arguments: its program, and its own folder.
#
# Each line of input is an order, answered with an exit status. The input ends when the process that
# gives the orders does, however it dies, and then the server is killed and its folder removed.
program=$1
folder=$2
server=
trap '' PIPE

stop() {
    [ -z "$server" ] || { kill -9 "$server"; wait "$server"; }
    server=
}

start() {
    : >"$folder/log"
    "$program" "$folder/settings" --dir "$folder" </dev/null >>"$folder/log" 2>&1 &
    server=$!
    until grep -qi 'ready to accept' "$folder/log"; do
        kill -0 "$server" || { server=; return 1; }
        sleep 0.01
    done
}

while read -r order; do
    case $order in
        start) start ;;
        kill) stop ;;
    esac
    echo $?
done

stop
rm -rf "$folder"
