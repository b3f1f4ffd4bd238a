// Preloaded into a program, this makes the C library answer as some systems do:
//   NO_PASSWD      the user has no passwd entry
//   NO_D_TYPE      every entry of a folder is DT_UNKNOWN
//   FOLDER_ERRNO   syncing a folder fails with this number
//   FILE_ERRNO     syncing a file fails with this number
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <pwd.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

int getpwuid_r(uid_t uid, struct passwd *entry, char *room, size_t size, struct passwd **found) {
  if (!getenv("NO_PASSWD")) return REAL(getpwuid_r)(uid, entry, room, size, found);
  *found = NULL;
  return 0;
}

int scandir64(const char *path, struct dirent64 ***entries, int (*filter)(const struct dirent64 *),
              int (*compare)(const struct dirent64 **, const struct dirent64 **)) {
  int count = REAL(scandir64)(path, entries, filter, compare);
  if (getenv("NO_D_TYPE"))
    for (int at = 0; at < count; at++) (*entries)[at]->d_type = DT_UNKNOWN;
  return count;
}

int fsync(int fd) {
  struct stat stats;
  if (fstat(fd, &stats) != 0) return -1;
  const char *number = getenv(S_ISDIR(stats.st_mode) ? "FOLDER_ERRNO" : "FILE_ERRNO");
  if (!number) return REAL(fsync)(fd);
  errno = atoi(number);
  return -1;
}
