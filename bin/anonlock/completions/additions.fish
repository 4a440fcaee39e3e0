
# Prints the words of the command of `run` so far. It fails while an option is being typed.
function __fish_anonlock_command
    set -l words (commandline -opc)
    test "$words[2]" = run; or return
    argparse -s @OPTIONS@ -- $words[3..] 2>/dev/null; or return
    string escape -- $argv
    set -q argv[1]; or not string match -q -- '-*' (commandline -ct)
end

function __fish_anonlock_names
    set -l directory /dev/shm
    test -n "$ANONLOCK_DIR"; and set directory $ANONLOCK_DIR
    set -l prefix $directory/anonlock.(id -u).
    for file in $prefix*
        string replace -- $prefix '' $file
    end
end

complete -c anonlock -n 'not __fish_anonlock_using_subcommand list prune' -f
complete -c anonlock -n '__fish_anonlock_command >/dev/null' \
    -a '(complete -C (string join -- " " (__fish_anonlock_command) (commandline -ct)))'
complete -c anonlock -n '__fish_anonlock_using_subcommand run dump stop wait stress' -l name \
    -xa '(__fish_anonlock_names)'
