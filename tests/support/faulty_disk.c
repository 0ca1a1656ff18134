// Preloaded into a node, it makes the disk under its store misbehave while certain files exist in
// the folder $FAULTS: `hold` blocks each sync, `fail` fails it, and `read-only` fails each write.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static const char *path_of(const char *fault, char path[4096]) {
    snprintf(path, 4096, "%s/%s", getenv("FAULTS"), fault);
    return path;
}

static int has_fault(int fd, const char *fault) {
    char link[64], name[4096] = {0}, path[4096];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return readlink(link, name, sizeof name - 1) > 0 && strstr(name, "messages.db") &&
           access(path_of(fault, path), F_OK) == 0;
}

static int sync_with(const char *function, int fd) {
    char path[4096];
    while (has_fault(fd, "hold")) {
        close(open(path_of("held", path), O_CREAT | O_WRONLY, 0600));
        usleep(1000);
    }
    if (has_fault(fd, "fail")) {
        errno = EIO;
        return -1;
    }
    return ((int (*)(int))dlsym(RTLD_NEXT, function))(fd);
}

static ssize_t write_with(const char *function, int fd, const void *bytes, size_t count, off64_t at) {
    if (has_fault(fd, "read-only")) {
        errno = EROFS;
        return -1;
    }
    return ((ssize_t (*)(int, const void *, size_t, off64_t))dlsym(RTLD_NEXT, function))(fd, bytes, count, at);
}

int fsync(int fd) { return sync_with("fsync", fd); }
int fdatasync(int fd) { return sync_with("fdatasync", fd); }
ssize_t pwrite(int fd, const void *bytes, size_t count, off_t at) { return write_with("pwrite64", fd, bytes, count, at); }
ssize_t pwrite64(int fd, const void *bytes, size_t count, off64_t at) { return write_with("pwrite64", fd, bytes, count, at); }
