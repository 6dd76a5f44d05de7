package tokencache_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/oauth2"

	"github.com/writ/writ/internal/tokencache"
)

func TestATokenIsReusedUntilItExpiresOrIsRejected(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		issued := 0
		cache := tokencache.New(func(context.Context) (*oauth2.Token, error) {
			issued++
			return &oauth2.Token{AccessToken: fmt.Sprint(issued), Expiry: time.Now().Add(time.Hour)}, nil
		})
		expect := func(when, want string) *oauth2.Token {
			t.Helper()
			token, err := cache.Token(t.Context())
			if err != nil || token.AccessToken != want {
				t.Fatalf("%s: got %v, %v, want token %s", when, token, err, want)
			}
			return token
		}
		first := expect("at first", "1")
		expect("while it is valid", "1")
		cache.Invalidate(first)
		expect("after a rejection", "2")
		cache.Invalidate(first)
		expect("after a late rejection of the old token", "2")
		time.Sleep(time.Hour)
		expect("after it expired", "3")
	})
}

func TestCallersShareOneFetchAndCanStopWaitingForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fetches, answer := 0, make(chan struct{})
		cache := tokencache.New(func(context.Context) (*oauth2.Token, error) {
			fetches++
			<-answer
			return &oauth2.Token{AccessToken: "token"}, nil
		})
		for range 3 {
			go func() { _, _ = cache.Token(t.Context()) }()
		}
		synctest.Wait()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := cache.Token(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v, want %v", err, context.DeadlineExceeded)
		}
		close(answer)
		synctest.Wait()
		if fetches != 1 {
			t.Errorf("got %d fetches, want 1", fetches)
		}
	})
}
