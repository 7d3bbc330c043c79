package form

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func post(kind, body string) *http.Request {
	r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
	r.Header.Set("Content-Type", kind)
	return r
}

func read(r *http.Request) (Kept, error) {
	var text strings.Builder
	kept, err := Copy(&text, r.Body, r)
	if err != nil {
		return Kept{}, err
	}
	err = kept.SetFields(text.String())
	return kept, err
}

func TestRead(t *testing.T) {
	const encoded, parts = "application/x-www-form-urlencoded", "multipart/form-data; boundary=b"
	part := func(header, value string) string {
		return "--b\r\nContent-Disposition: form-data; " + header + "\r\n\r\n" + value + "\r\n"
	}
	file := func(name string) string {
		return part(`name="f"; filename="`+name+"\"\r\nContent-Type: text/plain", name)
	}
	text, end := part(`name="t"`, "a\r\nb"), "--b--\r\n"
	largest := "t=" + strings.Repeat("%22", MaxText-1)
	for _, c := range []struct {
		kind, body string
		want       Kept
		err        error
	}{
		{encoded + "; charset=UTF-8", "b=zo%c3%ab+1&a=&b={{", Kept{Fields: "b=zo%C3%AB+1&a=&b=%7B%7B", IsUTF8: true}, nil},
		{encoded, "t=zo%EB", Kept{Fields: "t=zo%EB"}, nil},
		{encoded, largest, Kept{Fields: largest, IsUTF8: true}, nil},
		{encoded, largest + "a", Kept{}, errTooLarge},
		{encoded, strings.Repeat("a&", maxFields), Kept{}, errTooLarge},
		{encoded, "t=%", Kept{}, errUnreadable},
		{encoded, "", Kept{}, errUnreadable},
		{"text/plain", "t=a", Kept{}, errUnreadable},
		{parts, file("") + text + end, Kept{Fields: "f&t=a%0D%0Ab", Multipart: true, IsUTF8: true}, nil},
		{parts, file("a.txt") + text + end, Kept{Fields: "f&t=a%0D%0Ab", Multipart: true, IsUTF8: true, LostFiles: true}, nil},
		{parts, text + text, Kept{}, errUnreadable},
		{parts, part(`name="t"`, strings.Repeat(`"`, MaxText-1)) + end, Kept{Fields: largest, Multipart: true, IsUTF8: true}, nil},
		{parts, part(`name="t"`, strings.Repeat("a", MaxText)) + end, Kept{}, errTooLarge},
		{parts, text + part(`name="`+strings.Repeat("a", 2*maxPartHeader)+`"`, "") + end, Kept{}, errUnreadable},
	} {
		if got, err := read(post(c.kind, c.body)); !errors.Is(err, c.err) || err == nil && got != c.want {
			t.Errorf("%.80q gives %.200v, %v", c.body, got, err)
		}
	}
}
