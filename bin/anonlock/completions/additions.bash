
# Completes the names of locks, and the command of `run`. The rest is _anonlock_options's.
_anonlock() {
    local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]} index=2 word
    local takes_value='^(@TAKES_VALUE@)$' start=
    while [[ ${COMP_WORDS[1]} == run && -z $start ]] && ((index <= COMP_CWORD)); do
        word=${COMP_WORDS[index]}
        if [[ $word == -- ]] && ((index < COMP_CWORD)); then
            start=$((index + 1))
        elif [[ $word != -* ]]; then
            start=$index
        elif [[ $word =~ $takes_value ]]; then
            # Bash splits --name=x into three words, and a:b too.
            [[ ${COMP_WORDS[index + 1]} == = ]] && ((index += 1))
            ((index += 1))
            while [[ ${COMP_WORDS[index + 1]} == : ]]; do ((index += 2)); done
        fi
        ((index += 1))
    done
    COMPREPLY=()
    if [[ -n $start ]]; then
        if declare -F _command_offset > /dev/null; then
            _command_offset "$start"
        elif ((start == COMP_CWORD)); then
            compopt -o filenames 2> /dev/null
            mapfile -t COMPREPLY < <(compgen -c -- "$current")
        fi
        return 0
    fi
    if [[ $current == = ]]; then
        current=
    elif [[ $previous == = ]]; then
        previous=${COMP_WORDS[COMP_CWORD - 2]}
    fi
    if [[ $previous == --name ]]; then
        local prefix=${ANONLOCK_DIR:-/dev/shm}/anonlock.$EUID.
        for word in "$prefix$current"*; do
            [[ -f $word ]] && printf -v word %q "${word#"$prefix"}" && COMPREPLY+=("$word")
        done
        compopt +o default +o bashdefault 2> /dev/null
    elif [[ ! ${COMP_WORDS[1]} =~ ^(list|prune)$ || $current == -* || $previous == --older-than ]]; then
        _anonlock_options "$1" "$current" "$previous"
        # Bash falls back on file names, which suit only these.
        [[ $previous =~ ^(-[a-zA-Z]*f|--file)$ ]] || compopt +o default +o bashdefault 2> /dev/null
    fi
    return 0
}
