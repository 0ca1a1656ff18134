// Command sdk puts the stock FISCO Go SDK behind the line commands described in driver/peers.py.
//
// Its arguments are the peer's name, the node's address and the certificate folder.
package main

import (
	"bufio"
	"crypto/ecdsa"
	"encoding/hex"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"

	"github.com/FISCO-BCOS/go-sdk/client"
	"github.com/FISCO-BCOS/go-sdk/conf"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/sirupsen/logrus"
)

const maxCommand = 64 << 20

// The SDK gives a result code only inside the text of its error.
var resultCode = regexp.MustCompile(`error code (\d+)`)

type peer struct {
	name    string
	ignored *sync.Map
	sdk     *client.Client
}

func main() {
	name, address, certs := os.Args[1], os.Args[2], os.Args[3]
	logrus.AddHook(disconnectReporter{})
	p := peer{name, new(sync.Map), must(client.Dial(&conf.Config{
		NodeURL:    address,
		ChainID:    1,
		GroupID:    1,
		DynamicKey: true,
		CAFile:     filepath.Join(certs, "ca.crt"),
		Cert:       filepath.Join(certs, "sdk.crt"),
		Key:        filepath.Join(certs, "sdk.key"),
	}))}
	fmt.Println("ready 1")

	commands := bufio.NewScanner(os.Stdin)
	commands.Buffer(nil, maxCommand)
	for commands.Scan() {
		words := strings.Split(commands.Text(), " ")
		fmt.Println("done", strings.Join(p.run(words[0], words[1], words[2:]), " "))
	}
	check(commands.Err())
}

func (p peer) run(command, topic string, args []string) []string {
	switch command {
	case "subscribe":
		check(p.sdk.SubscribeTopic(topic, p.echo(topic)))
	case "subscribe-private":
		key, _, err := conf.LoadECPrivateKeyFromPEM(args[0])
		check(err)
		check(p.sdk.SubscribePrivateTopic(topic, must(crypto.ToECDSA(key)), p.echo(topic)))
	case "unsubscribe":
		check(p.sdk.UnsubscribeTopic(topic))
	case "unsubscribe-private":
		check(p.sdk.UnsubscribePrivateTopic(topic))
	case "publish-private":
		key, _, err := conf.LoadECPublicKeyFromPEM(args[0])
		check(err)
		check(p.sdk.PublishPrivateTopic(topic, []*ecdsa.PublicKey{must(crypto.UnmarshalPubkey(key))}))
	case "ignore":
		p.ignored.Store(topic+" "+args[0], true)
	case "multicast":
		multicast(p.sdk.BroadcastAMOPMsg, topic, args)
	case "multicast-private":
		multicast(p.sdk.BroadcastAMOPPrivateMsg, topic, args)
	case "request":
		return request(p.sdk.SendAMOPMsg, topic, args)
	case "request-private":
		return request(p.sdk.SendAMOPPrivateMsg, topic, args)
	default:
		log.Fatalf("unknown command %s", command)
	}
	return nil
}

func (p peer) echo(topic string) func([]byte, *[]byte) {
	return func(payload []byte, reply *[]byte) {
		line := topic + " " + hex.EncodeToString(payload)
		fmt.Println("message", line)
		if _, ignored := p.ignored.LoadAndDelete(line); ignored {
			// The SDK replies as soon as the handler returns.
			select {}
		}
		*reply = append([]byte(p.name+":"), payload...)
	}
}

func multicast(send func(string, []byte) error, topic string, payloads []string) {
	for _, payload := range payloads {
		check(send(topic, must(hex.DecodeString(payload))))
	}
}

// request has all its requests in flight at once.
func request(send func(string, []byte) ([]byte, error), topic string, payloads []string) []string {
	outcomes := make([]string, len(payloads))
	var pending sync.WaitGroup
	for i := range payloads {
		pending.Add(1)
		go func(i int) {
			defer pending.Done()
			outcomes[i] = outcome(send(topic, must(hex.DecodeString(payloads[i]))))
		}(i)
	}
	pending.Wait()
	return outcomes
}

func outcome(reply []byte, err error) string {
	if err == nil {
		return fmt.Sprintf("0:%x", reply)
	}
	code := resultCode.FindStringSubmatch(err.Error())
	if code == nil {
		log.Fatal(err)
	}
	return code[1] + ":"
}

// disconnectReporter watches the SDK's log, its only sign of a dropped connection.
type disconnectReporter struct{}

func (disconnectReporter) Levels() []logrus.Level { return []logrus.Level{logrus.WarnLevel} }

func (disconnectReporter) Fire(entry *logrus.Entry) error {
	if strings.HasPrefix(entry.Message, "channel Read error") {
		fmt.Println("disconnected")
	}
	return nil
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
