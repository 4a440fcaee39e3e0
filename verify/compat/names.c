/* Every documented function of the C library, with its type. It only has to compile and link. */

#include <anonlock.h>

int (*opens[])(const char *, anonlock_t **) = {anonlock_open, anonlock_named};
int (*opens_data[])(const char *, size_t, size_t, anonlock_t **) = {anonlock_open_data,
                                                                   anonlock_named_data};
int (*plain[])(anonlock_t *) = {anonlock_lock,           anonlock_trylock, anonlock_lock_shared,
                                anonlock_trylock_shared, anonlock_unlock,  anonlock_abandon,
                                anonlock_slot,           anonlock_close};
int (*timed[])(anonlock_t *, uint64_t) = {anonlock_timedlock, anonlock_timedlock_shared};
int (*slots[])(anonlock_t *, size_t) = {anonlock_lock_slot, anonlock_trylock_slot};
int (*timed_slot)(anonlock_t *, size_t, uint64_t) = anonlock_timedlock_slot;
void *(*data)(anonlock_t *) = anonlock_data;
const char *(*message)(void) = anonlock_error;

int main(void) {
    return 0;
}
