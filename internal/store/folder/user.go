package folder

import (
	"errors"
	"os"
	"os/user"
	"strconv"
)

// ErrOwnerUnknown reports a folder in which a command cannot make files that are sure to be the server's.
var ErrOwnerUnknown = errors.New("the server may be unable to read what this user makes there")

// User returns the name of the user whose rights this process has.
func User() string {
	if id := os.Geteuid(); id >= 0 {
		return userName(id)
	}
	return os.Getenv("USERNAME") // Windows has no numbers
}

// userName returns the number of a user who has no name, as in many containers.
func userName(id int) string {
	if found, err := user.LookupId(strconv.Itoa(id)); err == nil {
		return found.Username
	}
	return strconv.Itoa(id)
}
