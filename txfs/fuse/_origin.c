/* What handlers need to know about a request, and pyfuse3 does not tell them. */

#include "_companion.h"

struct origin present;
static PyTypeObject *origin_type;

/*
 * A cached write copies its bytes into the kernel's pages before it sends them. If such a page is
 * dropped and read again in between, the kernel keeps one without them. That can have happened only
 * since the writer asked for the file's capabilities, which it does before it copies anything.
 */
#define WINDOW_BITS 12

struct hull {
    uint64_t low, high;
};

static struct window {
    uint32_t asker;
    struct hull since_asked, since_written; /* what has been read into the page cache */
} windows[1 << WINDOW_BITS];

static void widen(struct hull *hull, const struct fuse_read_in *read_in)
{
    if (!hull->high || read_in->offset < hull->low)
        hull->low = read_in->offset;
    if (read_in->offset + read_in->size > hull->high)
        hull->high = read_in->offset + read_in->size;
}

static void watch_for_overtaking(const struct fuse_in_header *header)
{
    struct window *window = &windows[header->nodeid * 0x9e3779b97f4a7c15u >> (64 - WINDOW_BITS)];
    const void *body = header + 1;
    const struct fuse_getxattr_in *xattr = body;
    const struct fuse_write_in *write_in = body;

    if (header->opcode == FUSE_GETXATTR) {
        if (!strcmp((const char *)(xattr + 1), "security.capability"))
            window->asker = header->pid, window->since_asked = (struct hull){0, 0};
    } else if (header->opcode == FUSE_READ && !present.direct) {
        widen(&window->since_asked, body);
        widen(&window->since_written, body);
    } else if (header->opcode == FUSE_WRITE && !present.direct && !present.write_back) {
        struct hull seen =
            window->asker == header->pid ? window->since_asked : window->since_written;

        present.overtaken =
            seen.low < write_in->offset + write_in->size && write_in->offset < seen.high;
        window->since_asked = window->since_written = (struct hull){0, 0};
    }
}

void note_origin(const struct fuse_in_header *header)
{
    const void *body = header + 1;
    const struct fuse_write_in *write_in = body;

    present.header = *header;
    present.flags = 0;
    present.direct = present.write_back = present.overtaken = 0;
    switch (header->opcode) {
    case FUSE_READ:
        /* The kernel names a lock owner only for I/O that bypasses the page cache. */
        present.direct = !!(((const struct fuse_read_in *)body)->read_flags & FUSE_READ_LOCKOWNER);
        break;
    case FUSE_WRITE:
        present.flags = write_in->flags;
        present.direct = !!(write_in->write_flags & FUSE_WRITE_LOCKOWNER);
        present.write_back = !!(write_in->write_flags & FUSE_WRITE_CACHE);
        break;
    case FUSE_SETATTR:
        present.flags = ((const struct fuse_setattr_in *)body)->valid;
        break;
    case FUSE_SETXATTR:
        present.flags = ((const struct fuse_setxattr_in *)body)->flags;
        break;
    }
    watch_for_overtaking(header);
}

static PyStructSequence_Field origin_fields[] = {
    {"unique", NULL}, {"uid", NULL},        {"gid", NULL},       {"pid", NULL}, {"flags", NULL},
    {"direct", NULL}, {"write_back", NULL}, {"overtaken", NULL}, {NULL, NULL},
};

FUNCTION(origin)
{
    const struct fuse_in_header *header = &present.header;
    unsigned long long numbers[] = {header->unique, header->uid, header->gid, header->pid,
                                    present.flags};
    PyObject *result = PyStructSequence_New(origin_type);
    Py_ssize_t index = 0;

    (void)arguments;
    if (!result)
        return NULL;
    for (; index < (Py_ssize_t)(sizeof numbers / sizeof *numbers); index++) {
        PyObject *number = PyLong_FromUnsignedLongLong(numbers[index]);

        if (!number) {
            Py_DECREF(result);
            return NULL;
        }
        PyStructSequence_SetItem(result, index, number);
    }
    PyStructSequence_SetItem(result, index, PyBool_FromLong(present.direct));
    PyStructSequence_SetItem(result, index + 1, PyBool_FromLong(present.write_back));
    PyStructSequence_SetItem(result, index + 2, PyBool_FromLong(present.overtaken));
    return result;
}

int add_origin(PyObject *module)
{
    static PyStructSequence_Desc origin_description = {
        "txfs.fuse._companion.Origin", NULL, origin_fields,
        sizeof origin_fields / sizeof *origin_fields - 1};
    static PyMethodDef functions[] = {{"origin", origin, METH_NOARGS, NULL}, {NULL, NULL, 0, NULL}};

    if (!(origin_type = PyStructSequence_NewType(&origin_description)))
        return -1;
    return PyModule_AddFunctions(module, functions);
}
